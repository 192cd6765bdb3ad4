# One node, Postgres and an S3 server. docs/operating/deployment.md makes the .env file that has its secrets.

services:
  purser:
    build:
      context: ..
      dockerfile: deploy/Dockerfile
    environment:
      # Plain, since this network never leaves the machine.
      PURSER_DATABASE_URL: postgres://purser:${POSTGRES_PASSWORD:?}@postgres/purser?sslmode=disable
      PURSER_STORAGE__URL: s3://purser
      PURSER_STORAGE__ENDPOINT: http://s3:7070
      PURSER_STORAGE__ACCESS_KEY_ID: purser
      PURSER_STORAGE__SECRET_ACCESS_KEY: ${S3_SECRET:?}
      PURSER_STORAGE__KEY_SECRET: ${KEY_SECRET:?}
      PURSER_BOOTSTRAP_SECRET: ${BOOTSTRAP_SECRET:?}
      PURSER_BASE_URL: ${BASE_URL:-}
      PURSER_TRUSTED_PROXIES: ${TRUSTED_PROXIES:-}
    ports:
      - 127.0.0.1:8080:8080
      - 127.0.0.1:8081:8081
    volumes:
      - purser:/var/lib/purser
    depends_on:
      postgres:
        condition: service_healthy
      s3:
        condition: service_started
    read_only: true
    cap_drop: [ALL]
    security_opt: ["no-new-privileges:true"]
    mem_limit: 512m
    stop_grace_period: 30s
    restart: unless-stopped

  postgres:
    image: postgres:17
    environment:
      POSTGRES_USER: purser
      POSTGRES_PASSWORD: ${POSTGRES_PASSWORD:?}
    volumes:
      - postgres:/var/lib/postgresql/data
    healthcheck:
      test: [CMD, pg_isready, --host=127.0.0.1, --username=purser]
      interval: 2s
      retries: 30
    restart: unless-stopped

  s3:
    image: versity/versitygw
    # To this server each folder of /buckets is a bucket, so the volume is the bucket.
    command: [posix, /buckets]
    environment:
      ROOT_ACCESS_KEY: purser
      ROOT_SECRET_KEY: ${S3_SECRET:?}
    volumes:
      - bucket:/buckets/purser
    restart: unless-stopped

volumes:
  purser:
  postgres:
  bucket:
