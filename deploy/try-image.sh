#!/usr/bin/env bash
# Builds the image without a registry or a daemon, and runs a job in it. As root, with Debian's
# buildah and debootstrap:   deploy/try-image.sh [base|spark]
# With spark, the job runs on a Spark that is embedded in the container.
set -euo pipefail
cd "$(dirname "${BASH_SOURCE[0]}")/.."
target=${1:-base}
for tool in buildah debootstrap; do
    command -v $tool >/dev/null || { echo "This needs $tool: apt install $tool" >&2; exit 2; }
done
[ "$(id -u)" = 0 ] || { echo "This needs root, for debootstrap." >&2; exit 2; }

work=$(mktemp -d)
trap 'rm -rf --one-file-system "$work"' EXIT
export BUILDAH_ISOLATION=chroot
buildah() { command buildah --root "$work/images" --runroot "$work/run" --storage-driver vfs "$@"; }

echo "== Making a Debian 12 base"
debootstrap --variant=minbase bookworm "$work/debian" >/dev/null
# The build reaches the package indexes as this machine does, and trusts whom it trusts.
mkdir -p "$work/debian/usr/local/share/ca-certificates"
cp /etc/ssl/certs/ca-certificates.crt "$work/debian/usr/local/share/ca-certificates/host.crt"
[ ! -f /etc/pip.conf ] || cp /etc/pip.conf "$work/debian/etc/"
base=$(buildah from scratch)
buildah add --quiet "$base" "$work/debian" / >/dev/null
buildah commit --quiet --rm "$base" localhost/debian >/dev/null

echo "== Building the target $target"
buildah build --file deploy/Dockerfile --target "$target" --tag localhost/ofcal \
    --build-arg BASE=localhost/debian .

echo "== Running a job in it"
container=$(buildah from --pull-never localhost/ofcal)
runner=direct
[ "$target" = base ] || runner=$target
buildah run "$container" -- sh -euc "
    cd /tmp
    test \$(id -u) = 9999 && ofcal-worker --help >/dev/null
    ofcal simulate -o data --cells 10 --events 1000
    ofcal calibrate data/events --conditions data/conditions.parquet -o result --refine 0 \
        --runner $runner --workers 1 --publish constants.db --from-run 1
    ofcal history constants.db"
echo "== The image works"
