#!/usr/bin/env bash
# Build the image without a Docker engine or a registry, then run the demo and the tests in it.
#
#   sudo docker/check.sh FOLDER
#
# It needs buildah, debootstrap and a Debian host, whose mirror it uses unless MIRROR names one.
# FOLDER takes about 8 GB, and the demo's pictures are left in FOLDER/data/output.
set -euo pipefail
clone=$(cd "$(dirname "$0")/.." && pwd)
mkdir -p "${1:?Name a folder to work in, outside the clone}/data"
cd "$1"
work=$PWD

buildah() { command buildah --root "$work/store" --runroot "$work/run" --storage-driver vfs "$@"; }

if ! buildah inspect --type image localhost/trixie >/dev/null 2>&1; then
    mirror=${MIRROR:-$(apt-get indextargets --format '$(REPO_URI)' 'Label: Debian' | sed -n 1p)}
    debootstrap --variant=minbase trixie base "${mirror:?apt knows no Debian mirror: set MIRROR}"
    container=$(buildah from scratch)
    buildah add "$container" base /
    buildah commit --rm "$container" localhost/trixie
fi

inner_certificate=${PIP_CERT:+/run/pip.crt}
mount_certificate=(${PIP_CERT:+--volume "$PIP_CERT:$inner_certificate:ro"})
buildah bud --isolation chroot --pull-never "${mount_certificate[@]}" \
    --build-arg "PIP_CERT=$inner_certificate" --build-arg BASE=localhost/trixie \
    --file "$clone/docker/Dockerfile" --tag localhost/dolfinx-mlp "$clone"

container=$(buildah from --pull-never localhost/dolfinx-mlp)
trap 'buildah rm "$container" >/dev/null; buildah rmi --prune >/dev/null' EXIT
run() { buildah run --isolation chroot "$@"; }

# The image's own command, as a user that the image does not know.
rm -rf data/output
chown 4321 data
read -ra demo < <(buildah inspect --format '{{range .OCIv1.Config.Cmd}}{{.}} {{end}}' "$container"; echo)
run --user 4321:4321 --volume "$work/data:/data" --env DOLFINX_MLP_COMPILE=1 "$container" -- \
    "${demo[@]}" 2>&1 | tee demo.log
if grep -q "Compiling kernels" demo.log; then
    echo "The image lacks compiled kernels." >&2
    exit 1
fi
ls data/output/*.png
# That user's caches would be in the next one's way. Docker starts each run afresh.
run --user root "$container" -- find /home/mlp -mindepth 1 -delete

# Some tests need JAX and PyVista, which the image leaves out. The image's NumPy and SciPy must stay.
run --user root "${mount_certificate[@]}" --env "PIP_CERT=$inner_certificate" "$container" -- sh -c \
    'pip list --format=freeze | grep -E "^(numpy|scipy)==" | xargs pip install -q --no-cache-dir jax pyvista'
run --user root "$container" -- sh -c 'apt-get update -qq && apt-get install --yes -qq libosmesa6 >/dev/null'

options=(--workingdir /opt/dolfinx-mlp --env CI=true)
if [[ -d $clone/../shared/meshes ]]; then
    options+=(--volume "$(realpath "$clone/../shared/meshes"):/opt/shared/meshes:ro")
fi
pytest=(python -m pytest -q -p no:cacheprovider -m "not sweep")
status=0
run "${options[@]}" "$container" -- "${pytest[@]}" -n 2 --ignore tests/export || status=1
run "${options[@]}" "$container" -- mpiexec -n 3 "${pytest[@]}" tests/read || status=1
exit $status
