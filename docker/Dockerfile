# From the root of the clone:  docker build -f docker/Dockerfile -t dolfinx-mlp .
ARG BASE=debian:trixie-slim
FROM ${BASE}
USER root

# A base with a DOLFINx of its own keeps it. Forms are compiled at run time, hence the compiler.
RUN if ! python3 -c "import dolfinx" 2>/dev/null; then \
        apt-get update && \
        DEBIAN_FRONTEND=noninteractive apt-get install --yes --no-install-recommends \
            ca-certificates gcc openmpi-bin python3-dev python3-dolfinx python3-matplotlib \
            python3-numba python3-scipy python3-venv && \
        rm -rf /var/lib/apt/lists/*; \
    fi

# Where pip must trust another certificate, mount that file and name it here.
ARG PIP_CERT
COPY . /opt/dolfinx-mlp
# The environment sees the base's packages, and adds only those that are missing.
# Numba's cache holds each source's time, of which an image keeps only whole seconds.
RUN cd /opt/dolfinx-mlp && \
    PIP_NO_CACHE_DIR=1 python3 scripts/environment.py dolfinx /opt/venv ".[demo,test]" && \
    rm -rf build *.egg-info && chmod -R a+rX . && \
    find /opt/venv -path '*/dolfinx_mlp/*.py' -exec touch -d @1 {} + && \
    /opt/venv/bin/python -m compileall -q /opt/venv/lib/*/site-packages/dolfinx_mlp && \
    useradd --non-unique --uid 1000 --no-create-home --home-dir /home/mlp mlp && \
    install -d -m 1777 /home/mlp /data /var/cache/numba

# Any user can write to HOME, so that `--user` can make the pictures yours.
# Ranks in one container share memory, and Open MPI complains when it tries TCP as well.
# The last three let Open MPI 4 and 5 and MPICH run more ranks than there are cores.
ENV PATH=/opt/venv/bin:$PATH \
    HOME=/home/mlp \
    NUMBA_CACHE_DIR=/var/cache/numba \
    OPENBLAS_NUM_THREADS=1 \
    OMPI_MCA_btl=^tcp \
    OMPI_MCA_rmaps_base_oversubscribe=1 \
    PRTE_MCA_rmaps_default_mapping_policy=:oversubscribe \
    MPIR_CVAR_ENABLE_HEAVY_YIELD=1
USER mlp
WORKDIR /data
RUN export DOLFINX_MLP_COMPILE=1 HOME="$(mktemp -d)" && cd && \
    dolfinx-mlp compile && \
    mpiexec -n 2 dolfinx-mlp compile && \
    mpiexec -n 2 python /opt/dolfinx-mlp/demos/demo_holes.py && \
    chmod -R a+rwX /var/cache/numba/* && rm -rf "$HOME"
CMD ["mpiexec", "-n", "2", "python", "/opt/dolfinx-mlp/demos/demo_holes.py"]
