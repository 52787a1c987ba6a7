# From the top of the checkout: docker compose -f docker/compose.yaml up --build -d
name: mrsinode
services:
  mrsinode:
    build:
      context: ..
      dockerfile: docker/Dockerfile
    image: mrsinode
    ports:
      # MRD has no authentication or encryption. Publish it only on the scanner's own network.
      - "${MRSINODE_PUBLISH:-127.0.0.1:9002}:9002"
    volumes:
      - results:/data
    restart: unless-stopped
    stop_grace_period: 120s
    cap_drop: [ALL]
    security_opt: ["no-new-privileges:true"]
volumes:
  results:
