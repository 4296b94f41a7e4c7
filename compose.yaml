# PostgreSQL, the API and two dispatchers. docs/operators.md says what to put in .env.
name: payhook

x-payhook: &payhook
  build: .
  restart: unless-stopped
  # An attempt may take 60 seconds, and a clean stop records it.
  stop_grace_period: 75s
  environment:
    PAYHOOK_DATABASE_URL: postgres://payhook:${POSTGRES_PASSWORD:?set it in .env}@postgres/payhook
    PAYHOOK_MASTER_KEY: ${PAYHOOK_MASTER_KEY:?set it in .env}
    PAYHOOK_ADMIN_KEY: ${PAYHOOK_ADMIN_KEY:?set it in .env}
    PAYHOOK_LOG_FORMAT: json
  depends_on:
    postgres:
      condition: service_healthy

services:
  postgres:
    image: postgres:17
    restart: unless-stopped
    environment:
      POSTGRES_USER: payhook
      POSTGRES_PASSWORD: ${POSTGRES_PASSWORD:?set it in .env}
    volumes:
      - postgres:/var/lib/postgresql/data
    healthcheck:
      test: [CMD, pg_isready, --host=127.0.0.1, --username=payhook]
      interval: 2s
      retries: 30

  api:
    <<: *payhook
    command: [api]
    ports:
      - 127.0.0.1:8080:8080

  dispatcher:
    <<: *payhook
    command: [dispatcher]
    deploy:
      replicas: 2

volumes:
  postgres:
