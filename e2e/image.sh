#!/usr/bin/env bash
# Builds an image from a context directory into an archive: image.sh DOCKERFILE CONTEXT NAME:TAG ARCHIVE
set -euo pipefail
dockerfile=$1 context=$2 name=$3 archive=$4

rm -f "$archive"
if command -v buildah >/dev/null; then
  # The build gets storage of its own, so that it needs no overlay mounts and leaves nothing behind.
  storage=$(mktemp -d)
  trap 'rm -rf "$storage"' EXIT
  buildah=(buildah --storage-driver vfs --root "$storage/root" --runroot "$storage/run")
  "${buildah[@]}" bud --quiet --isolation chroot --timestamp 0 -f "$dockerfile" -t "$name" "$context" >/dev/null
  "${buildah[@]}" push --quiet "$name" "docker-archive:$archive:$name"
elif docker info >/dev/null 2>&1; then
  docker build --quiet -f "$dockerfile" -t "$name" "$context" >/dev/null
  docker save -o "$archive" "$name"
else
  echo "An image needs buildah or a running docker. Install one." >&2
  exit 1
fi
