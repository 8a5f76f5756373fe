ARG BASE=debian:trixie-slim
FROM ${BASE}

# The compiler and headers are for forms, which are compiled at run time; the libraries for gmsh and rendering.
RUN apt-get update \
    && apt-get install -y --no-install-recommends \
        ca-certificates gcc libc6-dev python3-dev python3-venv \
        libegl1 libgl1 libglu1-mesa libgomp1 libxcursor1 libxft2 libxinerama1 libxrender1 \
    && rm -rf /var/lib/apt/lists/*

# Dependencies come before the sources, so that an edit does not install them again.
WORKDIR /opt/fpe
COPY bootstrap.sh constraints.txt pyproject.toml ./
RUN mkdir fpe_internal && touch fpe_internal/__init__.py README.md \
    && UV_NO_CACHE=1 UV_COMPILE_BYTECODE=1 PIP_NO_CACHE_DIR=1 ./bootstrap.sh notebook \
    && rm -rf .tools \
    && useradd --create-home --uid 1000 fpe \
    && install -d -o fpe -g fpe /home/fpe/work /home/fpe/work/results
COPY fpe_internal fpe_internal

# The demos belong to the user, who will want to run and save them.
COPY --chown=fpe:fpe demos /home/fpe/work/demos
COPY --chown=fpe:fpe meshes /home/fpe/work/meshes

USER fpe
ENV PATH=/opt/fpe/.venv/bin:$PATH HOME=/home/fpe LANG=C.UTF-8 OMP_NUM_THREADS=1
WORKDIR /home/fpe/work
VOLUME /home/fpe/work/results
EXPOSE 8888

# JupyterLab prints a link with its token. A published port reaches only a server that listens on all addresses.
CMD ["jupyter", "lab", "--no-browser", "--ip=0.0.0.0", "--port=8888"]
