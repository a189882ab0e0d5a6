#!/usr/bin/env bash
# Makes a real replica lie, and shows that clients get the truth and that `spider status` names the liar.
# Only a build with the `lying` feature can lie:
#
#   cargo run --features lying -- dev -- examples/liar.sh
set -euo pipefail

dir=${SPIDER_DEV_DIR:?run this as: spider dev -- examples/liar.sh}
liar=virginia-1
timeout=${TIMEOUT:-20s}

fail() { echo "The example failed: $*" >&2; exit 1; }

spider put balance 100 --timeout "$timeout" >/dev/null

echo "Restarting $liar as a replica that tampers with its replies."
honest=$(cat "$dir/$liar/pid")
kill "$honest"
while kill -0 "$honest" 2>/dev/null; do sleep 0.1; done
SPIDER_LIE=replies spider replica --config "$dir/$liar/replica.toml" >>"$dir/$liar/log" 2>&1 &

until status=$(spider status --timeout "$timeout") && [[ $status == *"$liar was caught lying"* ]]; do
  ((SECONDS < 120)) || fail "nobody was caught; is this build one with --features lying?"
  sleep 0.2
done

for _ in {1..20}; do
  [[ $(spider get balance --weak --timeout "$timeout") == 100 ]] || fail "a client believed the liar"
done
printf 'Twenty reads all gave the true balance, 100: a client believes only what two replicas say.\n\n%s\n' "$status"
