# Build from the project's root: docker build -f deploy/Dockerfile -t vadmux .

# The full image has the C compiler that the lab extra needs.
FROM python:3.11.13-bookworm AS build
# What to add to the extras that live nodes use, such as "[lab,cluster]".
ARG EXTRAS=""
WORKDIR /usr/src/vadmux
COPY README.md constraints.txt pyproject.toml ./
COPY vadmux vadmux
# Image layers keep file times to the second, and Numba drops its cache when a source file's time changes.
RUN python -m venv /opt/vadmux \
    && /opt/vadmux/bin/pip install --no-cache-dir --constraint constraints.txt ".[echo,peers]" ".${EXTRAS}" \
    && find /opt/vadmux -path "*/site-packages/vadmux/*" -name "*.py" -exec touch -t 202601010000 {} + \
    && /opt/vadmux/bin/python -m compileall -q /opt/vadmux/lib/python3*/site-packages/vadmux \
    && cp vadmux/media/sample_call.flac /opt/vadmux/

FROM python:3.11.13-slim-bookworm
RUN useradd --uid 10001 --create-home vadmux
COPY --from=build /opt/vadmux /opt/vadmux
ENV PATH="/opt/vadmux/bin:${PATH}" \
    NUMBA_CACHE_DIR=/home/vadmux/kernels \
    PYTHONUNBUFFERED=1
USER 10001
WORKDIR /home/vadmux
# This compiles the kernels and proves the install. On another CPU, nodes compile again as they start.
RUN python -m vadmux.node.kernels \
    && vadmux demo --talkers 4 --bearers 2 --seconds 1 --output /dev/null
ENV VADMUX_HTTP=0.0.0.0:8000
HEALTHCHECK --interval=10s --timeout=3s --start-period=90s \
    CMD ["python", "-m", "vadmux.node.probe"]
CMD ["vadmux", "--help"]
