apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: strata
spec:
  serviceName: strata
  replicas: 3
  podManagementPolicy: Parallel
  selector:
    matchLabels: {app: strata}
  template:
    metadata:
      labels: {app: strata}
    spec:
      terminationGracePeriodSeconds: 70
      automountServiceAccountToken: false
      # Otherwise Kubernetes injects service variables named after strata, which look like settings.
      enableServiceLinks: false
      securityContext: {runAsNonRoot: true, fsGroup: 65532, fsGroupChangePolicy: OnRootMismatch}
      containers:
        - name: strata
          image: strata
          env:
            - {name: STRATA_ORIGIN, value: "http://media.example"}
            - {name: STRATA_CACHE_SIZE, value: 240GiB}
            - {name: STRATA_LINK_RATE, value: 100M}
            - {name: STRATA_FLEET_REDIS, value: "redis://redis"}
            - {name: STRATA_FLEET_NODES, value: "3"}
            # The network of the pods.
            - {name: STRATA_TRUSTED_PROXIES, value: 10.0.0.0/8}
            - {name: STRATA_ADMIN, value: "0.0.0.0:9480"}
            - name: STRATA_ADMIN_TOKEN
              valueFrom:
                secretKeyRef: {name: strata, key: token}
          ports:
            - {name: http, containerPort: 8080}
            - {name: admin, containerPort: 9480}
          readinessProbe:
            httpGet: {path: /readyz, port: admin}
          livenessProbe:
            httpGet: {path: /healthz, port: admin}
          resources:
            requests: {cpu: "1", memory: 2Gi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: cache, mountPath: /var/cache/strata}
  volumeClaimTemplates:
    - metadata:
        name: cache
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: {storage: 256Gi}
---
apiVersion: v1
kind: Service
metadata:
  name: strata
spec:
  clusterIP: None
  selector: {app: strata}
  ports:
    - {name: http, port: 8080}
    - {name: admin, port: 9480}
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: haproxy
spec:
  replicas: 2
  selector:
    matchLabels: {app: haproxy}
  template:
    metadata:
      labels: {app: haproxy}
    spec:
      containers:
        - name: haproxy
          image: haproxy:2.8
          # HAProxy's resolver ignores search domains, so use the full name.
          env:
            - {name: NODE0, value: strata-0.strata.strata.svc.cluster.local}
            - {name: NODE1, value: strata-1.strata.strata.svc.cluster.local}
            - {name: NODE2, value: strata-2.strata.strata.svc.cluster.local}
          volumeMounts:
            - {name: settings, mountPath: /usr/local/etc/haproxy}
      volumes:
        - name: settings
          configMap: {name: haproxy}
---
apiVersion: v1
kind: Service
metadata:
  name: front
spec:
  type: LoadBalancer
  # Preserves client IP addresses, which strata uses to tell viewers apart.
  externalTrafficPolicy: Local
  selector: {app: haproxy}
  ports:
    - {port: 80, targetPort: 8080}
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: redis
spec:
  strategy: {type: Recreate}
  selector:
    matchLabels: {app: redis}
  template:
    metadata:
      labels: {app: redis}
    spec:
      containers:
        - name: redis
          image: redis:7
---
apiVersion: v1
kind: Service
metadata:
  name: redis
spec:
  selector: {app: redis}
  ports:
    - port: 6379
---
# Anyone who can connect to Redis can purge the cache.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: redis
spec:
  podSelector:
    matchLabels: {app: redis}
  ingress:
    - from:
        - podSelector:
            matchLabels: {app: strata}
