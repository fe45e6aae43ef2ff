# Three nodes, HAProxy in front of them, and Redis:
#
#   kubectl create namespace strata
#   kubectl -n strata create secret generic strata --from-literal=token=$(openssl rand -hex 16)
#   kubectl apply -k deploy/fleet
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
namespace: strata
resources:
  - kubernetes.yaml
# Build deploy/docker/Dockerfile, push it, and name it here.
images:
  - name: strata
    newName: registry.example/strata
configMapGenerator:
  - name: haproxy
    files:
      - haproxy.cfg
