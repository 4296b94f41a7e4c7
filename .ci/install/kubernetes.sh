#!/usr/bin/env bash
source .ci/lib.sh

# Debian has none of these. They come from conda-forge, which needs micromamba on the machine.
[[ -x .venv/tools/bin/kube-apiserver ]] ||
    micromamba create --yes --quiet --prefix "$PWD/.venv/tools" --channel conda-forge \
        etcd kubernetes-client kubernetes-helm kubernetes-server
