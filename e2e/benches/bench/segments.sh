#!/usr/bin/env bash
# A hook that plays a minimal log-structured engine for the throttled benchmark: segments.sh survey|run DIR
# DIR/dirty holds 8 MiB segments named GARBAGE_PERCENT-ID. A run compacts the segment with the most garbage:
# it copies the live part, and removes the segment.
set -euo pipefail
cd "$2"

total=0 best=0 dirtiest=
for segment in dirty/*-*; do
  [[ -e $segment ]] || continue
  percent=${segment#dirty/} && percent=${percent%-*}
  total=$((total + percent))
  if ((percent > best)); then best=$percent dirtiest=$segment; fi
done
size=$((8 << 20))
live=$((size * (100 - best) / 100))

if [[ $1 == survey ]]; then
  printf '{"reclaimableBytes": %d, "nextJobBytes": %d, "workMilliseconds": %d}\n' \
    $((size * total / 100)) $((size - live)) $((2 * live * 1000 / (12 << 20)))
elif [[ $dirtiest ]]; then
  dd if="$dirtiest" of="clean-${dirtiest#*-}" bs=128K count=$((live >> 17)) iflag=direct oflag=direct conv=fsync status=none
  rm "$dirtiest"
fi
