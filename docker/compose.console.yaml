# Adds the DICOM receiver and the operator's console. From the top of the checkout:
# docker compose -f docker/compose.yaml -f docker/compose.console.yaml up --build -d
services:
  mrsinode:
    command: ["--dicom-port", "11112", "--console", "8080", "--console-host", "0.0.0.0"]
    environment:
      # A published port does not reach the container's loopback, so the console needs its token.
      MRSINODE_CONSOLE_TOKEN: "${MRSINODE_CONSOLE_TOKEN:?Set it to a secret of 16 characters or more}"
    ports:
      # Neither is encrypted, and C-STORE has no authentication.
      - "${MRSINODE_PUBLISH_DICOM:-127.0.0.1:11112}:11112"
      - "${MRSINODE_PUBLISH_CONSOLE:-127.0.0.1:8080}:8080"
