# Temporal on PostgreSQL, its Web UI at http://127.0.0.1:8233, and docferry workers.
#
# With two demo replica sets:
#   docker compose --profile demo up --detach --scale worker=3
#   docker compose run --rm worker cutover /config/shop.json
#
# With your own servers, where ./configs/orders.json may use ${SOURCE_URL} and ${DESTINATION_URL}:
#   export CONFIG_DIR=./configs CONFIG=orders.json SOURCE_URL=... DESTINATION_URL=...
#   docker compose up --detach --scale worker=3
#   docker compose run --rm worker start /config/orders.json

x-postgres-password: &postgres-password ${POSTGRES_PASSWORD:-temporal}

x-docferry: &docferry
  build: .
  init: true
  environment:
    TEMPORAL_ADDRESS: temporal:7233
    SOURCE_URL: ${SOURCE_URL:-mongodb://source:27017/?replicaSet=source}
    DESTINATION_URL: ${DESTINATION_URL:-mongodb://destination:27017/?replicaSet=destination}
  volumes:
    - ${CONFIG_DIR:-./demo}:/config:ro

x-temporal-tool: &temporal-tool
  image: temporalio/admin-tools:1.30.1
  entrypoint: [/bin/sh, -ec]
  restart: on-failure

x-demo-mongo: &demo-mongo
  image: mongo:7.0.21
  profiles: [demo]
  healthcheck:
    # Makes the replica set on the first call, and passes once it has a primary.
    test:
      - CMD
      - mongosh
      - --quiet
      - --eval
      - |
        const hello = db.hello();
        if (!hello.setName) rs.initiate();
        quit(hello.isWritablePrimary ? 0 : 1);
    interval: 5s
    timeout: 10s
    retries: 24

services:
  postgres:
    image: postgres:16.9
    restart: unless-stopped
    environment:
      POSTGRES_USER: temporal
      POSTGRES_PASSWORD: *postgres-password
    volumes:
      - postgres:/var/lib/postgresql/data
    healthcheck:
      # Over TCP, which the server that runs during the first set-up does not offer.
      test: [CMD, pg_isready, --host, 127.0.0.1, --username, temporal]
      interval: 3s
      retries: 40

  temporal-schema:
    <<: *temporal-tool
    depends_on:
      postgres: { condition: service_healthy }
    environment:
      SQL_PASSWORD: *postgres-password
    command:
      - |
        migrate() {
          tool="temporal-sql-tool --plugin postgres12 --ep postgres --port 5432 --user temporal --db $$1"
          $$tool create
          $$tool setup-schema --version 0.0
          $$tool update-schema --schema-dir "/etc/temporal/schema/postgresql/v12/$$2/versioned"
        }
        migrate temporal temporal
        migrate temporal_visibility visibility

  temporal:
    image: temporalio/server:1.30.1
    restart: unless-stopped
    depends_on:
      temporal-schema: { condition: service_completed_successfully }
    environment:
      DB: postgres12
      DB_PORT: '5432'
      POSTGRES_SEEDS: postgres
      POSTGRES_USER: temporal
      POSTGRES_PWD: *postgres-password
      # Inside the container. The host sees it on loopback only.
      BIND_ON_IP: 0.0.0.0
      # The server insists on a file, and needs no setting.
      DYNAMIC_CONFIG_FILE_PATH: /dev/null
    ports:
      - 127.0.0.1:7233:7233
    healthcheck:
      test: [CMD, nc, -z, 127.0.0.1, '7233']
      interval: 3s
      retries: 40

  temporal-namespace:
    <<: *temporal-tool
    depends_on:
      temporal: { condition: service_healthy }
    environment:
      TEMPORAL_ADDRESS: temporal:7233
    command:
      - |
        until temporal operator namespace describe --namespace default; do
          temporal operator namespace create --namespace default --retention 720h || sleep 2
        done

  temporal-ui:
    image: temporalio/ui:2.34.0
    restart: unless-stopped
    depends_on:
      temporal: { condition: service_healthy }
    environment:
      TEMPORAL_ADDRESS: temporal:7233
    ports:
      - 127.0.0.1:8233:8080

  worker:
    <<: *docferry
    restart: unless-stopped
    stop_grace_period: 30s
    depends_on:
      temporal-namespace: { condition: service_completed_successfully }
    command: [worker, '/config/${CONFIG:-shop.json}', --metrics, '9464']
    healthcheck:
      test: [CMD, node, --eval, "fetch('http://127.0.0.1:9464/health').then(({ ok }) => process.exit(ok ? 0 : 1))"]
      interval: 15s
      start_period: 30s

  source:
    <<: *demo-mongo
    hostname: source
    command: [--replSet, source, --bind_ip_all]
    ports:
      - 127.0.0.1:27117:27017

  destination:
    <<: *demo-mongo
    hostname: destination
    command: [--replSet, destination, --bind_ip_all]
    ports:
      - 127.0.0.1:27118:27017

  demo-seed:
    <<: *demo-mongo
    healthcheck: { disable: true }
    depends_on:
      source: { condition: service_healthy }
    entrypoint: [mongosh, --quiet, 'mongodb://source:27017/shop', --eval]
    command:
      - |
        if (db.orders.countDocuments() === 0) {
          const order = (_, number) => ({ number, customer: number % 5000, placedAt: new Date() });
          db.orders.insertMany(Array.from({ length: 100000 }, order));
          db.orders.createIndex({ number: 1 }, { unique: true });
        }

  demo-start:
    <<: *docferry
    profiles: [demo]
    restart: on-failure:5
    depends_on:
      demo-seed: { condition: service_completed_successfully }
      destination: { condition: service_healthy }
      temporal-namespace: { condition: service_completed_successfully }
    # Always the demo's own servers and config, whatever the shell has exported.
    environment:
      TEMPORAL_ADDRESS: temporal:7233
      SOURCE_URL: mongodb://source:27017/?replicaSet=source
      DESTINATION_URL: mongodb://destination:27017/?replicaSet=destination
    volumes:
      - ./demo:/config:ro
    command: [start, /config/shop.json]

volumes:
  postgres:
