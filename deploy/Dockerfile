# From the repository's root: docker build --file deploy/Dockerfile --tag raidpoly:1.1.0 .

# The full image has the C compiler that the codec's fast kernel needs.
FROM python:3.12 AS build
WORKDIR /source
COPY pyproject.toml README.md ./
COPY raidpoly raidpoly
COPY nodes nodes
COPY coordinator coordinator
RUN pip wheel --no-cache-dir --wheel-dir /wheels '.[postgres]'

FROM python:3.12-slim
RUN --mount=from=build,source=/wheels,target=/wheels \
    pip install --no-cache-dir --no-index --find-links /wheels 'raidpoly[postgres]'
# A new volume takes the owner of the directory that it is mounted on.
RUN useradd --uid 10001 --create-home raidpoly && install -d -o 10001 -g 10001 /data
USER 10001:10001
ENV RAIDPOLY_HOST=0.0.0.0 RAIDPOLY_NODE_HOST=0.0.0.0 RAIDPOLY_NODE_PORT=9450 \
    RAIDPOLY_LOG_FORMAT=json RAIDPOLY_NODE_LOG_FORMAT=json
EXPOSE 9440 9450
CMD ["raidpoly-coordinator"]
