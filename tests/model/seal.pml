/* The seal: where the old era ends, while its members vote ahead of what they have delivered. */

#include "common.pml"

#ifndef PIPELINE
#define PIPELINE 2
#endif

#define F 1
#define QUORUM 3
#define CORRECT 3
/* The slot whose Ready completes the seal. */
#define SEAL 2

#if defined(LAST_AT_SEAL)
#define LAST SEAL
#elif defined(LAST_ONE_EARLY)
#define LAST (SEAL + PIPELINE - 1)
#else
#define LAST (SEAL + PIPELINE)
#endif

/* How many slots the black box may have delivered, and vote beyond, before it hears the ledger's verdict on them. */
#if defined(VERDICT_AT_ONCE)
#define LAG 0
#elif defined(VERDICT_LATE)
#define LAG 2
#else
#define LAG 1
#endif

byte voted[CORRECT];     /* The highest slot in the vote log, which is synced. */
byte delivered[CORRECT]; /* By the black box. */
byte applied[CORRECT];   /* By the ledger. */
bool knows_last[CORRECT];

byte decided;     /* The old era has decided every slot up to this one. */
bool new_decided; /* The new era has decided slot LAST + 1. */

#define COUNT(slots, least) ((slots[0] >= (least)) + (slots[1] >= (least)) + (slots[2] >= (least)))
#define HAS_QUORUM(slots, least) (COUNT(slots, least) + (calm -> 0 : F) >= QUORUM)
#define MAY_REACH(slot) (!knows_last[me] || (slot) <= LAST)

inline apply() {
    applied[me]++;
    knows_last[me] = knows_last[me] || applied[me] == SEAL
}

inline install(slot) {
    delivered[me] = slot;
    applied[me] = slot;
#ifndef LAST_NOT_IN_CHECKPOINT
    knows_last[me] = slot >= SEAL
#endif
}

active [CORRECT] proctype member() {
    byte me = _pid;
    do
    :: d_step { voted[me] < delivered[me] + PIPELINE && MAY_REACH(voted[me] + 1); voted[me]++ }
    :: d_step {
        delivered[me] < MIN(decided, LAST) && delivered[me] - applied[me] < MAX(LAG, 1);
        delivered[me]++;
        if
        :: LAG == 0 -> apply()
        :: else
        fi
    }
    :: d_step { applied[me] < delivered[me]; apply() }
    /* State transfers that end on the seal, and on the boundary. */
    :: d_step { !calm && delivered[me] < SEAL && COUNT(applied, SEAL) > 0; install(SEAL) }
    :: d_step { !calm && delivered[me] < LAST && COUNT(applied, LAST) > 0; install(LAST) }
    od
}

active proctype black_boxes() {
    do
    :: d_step { HAS_QUORUM(voted, decided + 1); decided++; require(Agreement, decided <= LAST || !new_decided) }
    :: d_step { !new_decided && HAS_QUORUM(applied, LAST); new_decided = true; require(Agreement, decided <= LAST) }
    od
}

hidden byte each;

active proctype power() {
    do
    :: d_step {
        !calm;
        for (each : 0 .. CORRECT - 1) {
            delivered[each] = 0;
            applied[each] = 0;
            knows_last[each] = false
        }
        skip
    }
    od
}

active proctype observer() {
    demand(new_decided && COUNT(applied, LAST) == CORRECT)
}
