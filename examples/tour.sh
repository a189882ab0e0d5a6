#!/usr/bin/env bash
# A tour of Spider across three regions. It checks what it prints. Run it with:
#
#   cargo run --release -- dev --wan -- examples/tour.sh
set -euo pipefail

dir=${SPIDER_DEV_DIR:?run this as: spider dev --wan -- examples/tour.sh}
repository=$(cd "$(dirname "$0")/.." && pwd)
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT

step() { printf '\n== %s\n' "$*"; }
fail() { echo "The tour failed: $*" >&2; exit 1; }

# from REGION ARGUMENTS…: runs spider as a client in that region.
from() { spider "${@:2}" --config "$dir/$1.admin.toml" --timeout "${TIMEOUT:-20s}"; }

# read_back REGION: compares every file with what the region returns, strongly and weakly.
read_back() {
  from "$1" get tour/files/ --prefix | cmp - "$scratch/expected" || fail "a strong read in $1 differs"
  from "$1" get tour/files/ --prefix --weak | cmp - "$scratch/expected" || fail "a weak read in $1 differs"
  from "$1" get "tour/files/${files[0]##*/}" | cmp - "${files[0]}" || fail "${files[0]} differs in $1"
  echo "All ${#files[@]} files read back in $1, byte for byte."
}

# latencies REGION [HOME]: prints the median of each kind of operation beside the round trip to the home region.
latencies() {
  local home=${2:-virginia} round_trip op report medians=()
  round_trip=$(awk -F, -v region="$1" -v home="$home" \
    'NR == 1 { for (i = 2; i <= NF; i++) column[$i] = i } $1 == region { print $column[home] }' "$repository/net/regions.csv")
  grep -q '^wan = true' "$dir/$1.admin.toml" || round_trip=0
  for op in put get weak-get; do
    report=$(from "$1" bench --op "$op" --clients 1 --ops 5 --keys 1 --key-prefix tour/timing/ -o json)
    [[ $report == *'"errors":0,'* && $report =~ \"p50\":([0-9.]+) ]] || fail "$op in $1: $report"
    medians+=("${BASH_REMATCH[1]}")
  done
  LC_ALL=C awk -v region="$1" -v trip="$round_trip" -v put="${medians[0]}" -v get="${medians[1]}" -v weak="${medians[2]}" 'BEGIN {
    printf "%-10s round trip to home %5.1f ms | write %5.1f ms | strong read %5.1f ms | weak read %4.1f ms\n",
      region, trip, put, get, weak
    exit (put < trip || get < trip)
  }' || fail "$1 was answered faster than home can be reached"
}

for region in virginia tokyo; do
  [[ -f $dir/$region-0/pid ]] || fail "it needs a group in $region; give spider dev a new --dir"
done
shopt -s nullglob
files=(/usr/share/ca-certificates/mozilla/*.crt)
kind="CA certificates of this system"
if ((${#files[@]} == 0)); then
  files=("$repository"/docs/*.md)
  kind="pages of Spider's manual"
fi

step "Storing the ${#files[@]} $kind in Virginia"
from virginia del tour/ --prefix >/dev/null
for file in "${files[@]}"; do
  from virginia put "tour/files/${file##*/}" <"$file" >/dev/null
done
printf '%s\n' "${files[@]}" | LC_ALL=C sort | while IFS= read -r file; do
  echo "tour/files/${file##*/}" && cat "$file" && echo
done >"$scratch/expected"
read_back tokyo

step "A write or a strong read costs one round trip to Virginia, and a weak read none"
latencies virginia
latencies tokyo

step "Killing tokyo-0"
kill -9 "$(cat "$dir/tokyo-0/pid")"
from tokyo put tour/note "written with a replica down" >/dev/null
[[ $(from virginia get tour/note) == "written with a replica down" ]] || fail "Tokyo's write did not reach Virginia"
echo "Tokyo still writes."
read_back tokyo

step "Adding São Paulo"
spider dev add-region sao-paulo >/dev/null
read_back sao-paulo
latencies sao-paulo

step "Moving home to Tokyo, while a client there writes"
from tokyo bench --op put --clients 1 --duration 5s --keys 1 --key-prefix tour/moving/ -o json >"$scratch/writes" &
writer=$!
spider dev move-home tokyo
wait "$writer"
grep -q '"errors":0,' "$scratch/writes" || fail "a write failed during the move: $(cat "$scratch/writes")"
echo "No write failed."
latencies tokyo tokyo
latencies virginia tokyo

step "spider status"
from virginia status | tee "$scratch/status"
grep -q "tokyo-0 is unreachable" "$scratch/status" || fail "the status does not show that tokyo-0 is down"

# So that the next tour can do both again.
spider dev remove-region sao-paulo >/dev/null
spider dev move-home virginia >/dev/null 2>&1
printf '\nThat was the tour, in %d seconds. To play on your own, run: spider dev --wan\n' "$SECONDS"
