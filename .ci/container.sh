#!/bin/sh
# Builds the Dockerfile with buildah and tries the image. Needs root, apt, buildah and debootstrap, but no registry:
# the base is made from the mirror in apt's sources. Images stay for the next run; `buildah rmi` removes them.
set -eu
cd "$(dirname "$0")/.."

base=localhost/fpe-base
image=localhost/fpe-internal
results=/home/fpe/work/results
scratch=$(mktemp -d)
container=
export BUILDAH_ISOLATION=chroot

clean_up() {
    [ -z "$container" ] || buildah rm "$container" >/dev/null
    rm -rf --one-file-system "$scratch"
}
trap clean_up EXIT
trap 'exit 130' INT TERM

debian_mirror() {
    apt-get indextargets --no-release-info --format '$(RELEASE) $(REPO_URI)' |
        awk -v release="$(. /etc/os-release && echo "$VERSION_CODENAME")" '$1 == release { print $2; exit }'
}

make_base() {
    mirror=$(debian_mirror)
    debootstrap --variant=minbase trixie "$scratch/root" "${mirror:?no Debian mirror is among the sources of apt}"
    container=$(buildah from scratch)
    buildah add --quiet "$container" "$scratch/root" /
    if [ -f "${SSL_CERT_FILE:-}" ]; then  # behind a proxy, pip and uv need the certificates that the host trusts
        buildah copy --quiet "$container" "$SSL_CERT_FILE" /etc/host-ca.crt
        buildah config --env PIP_CERT=/etc/host-ca.crt --env SSL_CERT_FILE=/etc/host-ca.crt "$container"
    fi
    buildah config --env PATH=/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin "$container"
    buildah commit --quiet --rm "$container" $base
    container=
}

inside() {
    buildah run --volume "$scratch/results:$results" "$container" -- "$@"
}

for tool in buildah debootstrap; do
    command -v $tool >/dev/null || { echo "$tool is missing: apt-get install buildah debootstrap" >&2; exit 1; }
done
buildah inspect --type image $base >/dev/null 2>&1 || make_base
buildah bud --layers --pull-never --build-arg BASE=$base --tag $image .
container=$(buildah from --pull-never $image)
install -d -o 1000 -g 1000 "$scratch/results"

echo "== The user is not root"
inside id
[ "$(inside id -u)" = 1000 ]

echo "== The installation is sound"
inside fpe doctor

echo "== A case runs on two ranks, and is drawn, into the volume"
inside mpirun -n 2 fpe run demos/cases/escape.toml
inside fpe plot results/escape
grep -q '"ranks": 2' "$scratch/results/escape/summary.json"
for name in observables.csv observables.png fields.png fields.gif; do
    test -s "$scratch/results/escape/$name"
done

echo "== JupyterLab asks for its token, and serves the demos"
inside python - <.ci/try_jupyter.py

echo "The image passed."
