# From the top of the checkout: docker build -f docker/Dockerfile -t mrsinode .
FROM python:3.12-slim AS build
ENV PIP_NO_CACHE_DIR=1
COPY . /source
RUN python -m pip wheel -q --no-deps --wheel-dir /wheel /source \
 && sh /source/docker/install.sh /wheel/*.whl /opt/mrsinode

FROM python:3.12-slim
RUN useradd --uid 10001 --create-home mrsinode && install -d -o mrsinode -g mrsinode /data
COPY --from=build /opt/mrsinode /opt/mrsinode
# Every interface of the container: the published port decides who can reach it.
ENV PATH=/opt/mrsinode/bin:$PATH MRSINODE_OUTPUT=/data MRSINODE_HOST=0.0.0.0 MRSINODE_PORT=9002
USER 10001
WORKDIR /data
VOLUME /data
EXPOSE 9002
HEALTHCHECK --interval=30s --timeout=10s --start-period=20s CMD ["mrsinode-health"]
ENTRYPOINT ["mrsinode-start"]
