# DATA=/path/to/data docker compose run --rm client run survey.laz -o survey.zarr --scheduler scheduler:8786
name: distkde

x-node: &node
  image: distkde:local
  build:
    context: ../..
    dockerfile: deploy/containers/Dockerfile
  user: "${DATA_OWNER:-1000}"
  working_dir: /data
  volumes:
    - "${DATA:?the folder of inputs and stores}:/data"

services:
  scheduler:
    <<: *node
    command: [dask, scheduler]
    # The scheduler's own port stays inside this project's network.
    ports:
      - "127.0.0.1:8787:8787"

  worker:
    <<: *node
    command: [dask, worker, "tcp://scheduler:8786", --nthreads, "1", --memory-limit, 2GB]
    depends_on: [scheduler]
    restart: on-failure
    deploy:
      replicas: 2

  client:
    <<: *node
    entrypoint: [distkde]
    depends_on: [scheduler, worker]
    profiles: [client]
