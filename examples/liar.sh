#!/usr/bin/env bash
# Makes real replicas lie. Clients get the truth, `spider status` names each liar, and the one that votes is evicted.
# Only a build with the `lying` feature can lie:
#
#   cargo run --features lying -- dev -- examples/liar.sh
set -euo pipefail

dir=${SPIDER_DEV_DIR:?run this as: spider dev -- examples/liar.sh}
timeout=${TIMEOUT:-20s}
fail() { echo "The example failed: $*" >&2; exit 1; }

# restart REPLICA LIES
restart() {
  local before
  before=$(cat "$dir/$1/pid")
  kill "$before"
  while kill -0 "$before" 2>/dev/null; do sleep 0.1; done
  SPIDER_LIE=$2 spider replica --config "$dir/$1/replica.toml" >>"$dir/$1/log" 2>&1 &
}

# await TEXT: sets `status` once it says so. Each backup makes the replicas sign a checkpoint.
await() {
  local deadline=$((SECONDS + 120))
  until status=$(spider status --timeout "$timeout") && [[ $status == *"$1"* ]]; do
    ((SECONDS < deadline)) || fail "the status never said '$1'; is this build one with --features lying?"
    spider backup "$dir/liar.backup" --timeout "$timeout" >/dev/null
    sleep 0.2
  done
}

spider put balance 100 --timeout "$timeout" >/dev/null

echo "Restarting virginia-1 as a replica that tampers with its replies."
restart virginia-1 replies
await "virginia-1 was caught lying"
for _ in {1..20}; do
  [[ $(spider get balance --weak --timeout "$timeout") == 100 ]] || fail "a client believed the liar"
done
printf 'Twenty reads all gave the true balance, 100: a client believes only what two replicas say.\n\n%s\n' "$status"
restart virginia-1 ""

printf '\nRestarting agreement-2 as a member that signs false checkpoints.\n'
restart agreement-2 checkpoints
await "agreement-2 was caught lying"
grep "caught lying" <<<"$status"

printf '\nEvicting it, while the cluster serves.\n'
spider dev replace agreement-2
await "is healthy"
[[ $(spider get balance --timeout "$timeout") == 100 ]] || fail "the balance has changed"
printf 'The liar is gone, and the balance is still 100.\n\n%s\n' "$status"
