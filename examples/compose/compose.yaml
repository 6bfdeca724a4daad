name: notes

services:
  db:
    image: postgres:17
    environment:
      POSTGRES_HOST_AUTH_METHOD: trust
    volumes:
      - data:/var/lib/postgresql/data
    healthcheck:
      test: [CMD, pg_isready, --host=127.0.0.1]
      interval: 5m
      start_period: 10m
      start_interval: 1s

  web:
    build: web
    ports:
      - 8000:8000
    depends_on:
      db: {condition: service_healthy}
    healthcheck:
      test: [CMD, test, -e, /tmp/listening]
      interval: 5m
      start_period: 10m
      start_interval: 1s

volumes:
  data:
