# An origin that serves the directory MEDIA, strata in front of it, and Prometheus.
#
#   MEDIA=/srv/films STRATA_ADMIN_TOKEN=$(openssl rand -hex 16) docker compose -f deploy/docker/compose.yaml up
name: strata

services:
  origin:
    image: nginx:stable
    volumes:
      - ${MEDIA:?name the folder of your videos}:/usr/share/nginx/html:ro

  strata:
    build:
      context: ../..
      dockerfile: deploy/docker/Dockerfile
    environment:
      STRATA_ORIGIN: http://origin
      STRATA_ADMIN: 0.0.0.0:9480
      STRATA_ADMIN_TOKEN: ${STRATA_ADMIN_TOKEN:?choose a token}
      STRATA_CACHE_SIZE: 10GiB
      STRATA_LINK_RATE: 100M
    ports:
      - 127.0.0.1:8080:8080
      - 127.0.0.1:9480:9480
    volumes:
      - cache:/var/cache/strata
    read_only: true
    stop_grace_period: 70s
    depends_on:
      - origin

  prometheus:
    image: prom/prometheus:v2.53.0
    ports:
      - 127.0.0.1:9090:9090
    volumes:
      - ./prometheus.yml:/etc/prometheus/prometheus.yml:ro
      - ../monitoring/alerts.yml:/etc/prometheus/alerts.yml:ro
    secrets:
      - token

volumes:
  cache:

secrets:
  token:
    environment: STRATA_ADMIN_TOKEN
