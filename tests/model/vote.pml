/*
 * The right to vote: one member of era 1, a learner or a continuing one, that loses power or its disk at any step from
 * the proposal on. The others keep ordering. With a liar beside it, its second vote in a slot decides a second value.
 */

#include "common.pml"

#ifndef FAULTS
#define FAULTS 2
#endif
#ifndef PIPELINE
#define PIPELINE 2
#endif
/* Slots of other traffic, which shift the steps against each other. */
#define OTHER_SLOTS 2

/* The order, and what the ledger makes of it. Slot 0 and nonce 0 mean "none". */
byte decided, proposed_in, sealed_in, fill_to, other_slots;
byte ready_nonce; /* Of the member's latest ordered Ready. The seal freezes it. */
byte rejoined_in; /* The slot of the Rejoin of the member's present run. */

#define LAST (sealed_in + PIPELINE)
#define ERA_AFTER(slot) (sealed_in > 0 && (slot) >= LAST)
#define IS_OPEN_AFTER(slot) (proposed_in > 0 && (slot) >= proposed_in && (sealed_in == 0 || (slot) < sealed_in))

/* The member's memory. */
byte life = 1;   /* Counts its starts, and serves as the fresh nonce of each. */
byte seen;       /* It has followed the order this far. */
byte unsynced;   /* The nonce of a learner's record that is written but not synced. */

/* Its disk. */
byte checkpoint;
byte record;       /* The nonce of a learner's record. */
bool may_vote[2];  /* By era. */
byte voted;        /* The highest slot in the vote log. */

/* What it cannot know. */
bool is_learner, was_wiped, has_rejoined;
byte forgotten;    /* The highest slot that it voted in from a disk that is gone. */
byte readies;      /* The nonces of every Ready that it signed, as a set. Any of them may still be ordered. */

#define ERA ERA_AFTER(seen)
#define IS_MEMBER (ERA == 1 || !is_learner)

#ifdef READY_BEFORE_SYNC
#define READY_NONCE MAX(record, unsynced)
#else
#define READY_NONCE record
#endif

#if defined(WIPED_LEARNER_VOTES)
#define LEARNER_IS_ADMITTED true
#elif defined(READY_WITHOUT_NONCE)
#define LEARNER_IS_ADMITTED (record > 0)
#else
#define LEARNER_IS_ADMITTED (record > 0 && record == ready_nonce)
#endif

#ifdef WIPED_MEMBER_CONTINUES
#define IS_ADMITTED (is_learner -> LEARNER_IS_ADMITTED : true)
#else
#define IS_ADMITTED (is_learner -> LEARNER_IS_ADMITTED : may_vote[0])
#endif

#define NEEDS_REJOIN (IS_MEMBER && !may_vote[ERA] && !(ERA == 1 && IS_ADMITTED) && unsynced == 0)
#define VOTES_TO (ERA == 0 && sealed_in > 0 -> MIN(seen + PIPELINE, LAST) : seen + PIPELINE)

inline restart() {
    life++;
    seen = checkpoint;
    unsynced = 0;
    rejoined_in = 0
}

proctype member() {
    do
    :: d_step { seen < decided; seen++ }
    /*
     * A learner cannot tell a first start from a wipe, nor an open proposal from one that was sealed long ago: a liar
     * and a slow member are f+1, and can both tell it that it has caught up.
     */
    :: d_step { is_learner && IS_OPEN_AFTER(seen) && record == 0 && unsynced == 0; unsynced = life }
    :: d_step { unsynced > 0; record = unsynced; unsynced = 0 }
    :: d_step {
        IS_OPEN_AFTER(seen) && READY_NONCE > 0 && !(readies & (1 << READY_NONCE));
        readies = readies | (1 << READY_NONCE)
    }
    /* It enters the era from the handover's checkpoint, or from a later one. */
    :: d_step { ERA == 1 && !may_vote[1] && IS_ADMITTED; may_vote[1] = true; checkpoint = seen }
    /* A Rejoin names its era. It may be ordered in one era, and complete in the next. */
    :: d_step {
        NEEDS_REJOIN && rejoined_in == 0 && ERA == ERA_AFTER(decided);
        decided++;
        rejoined_in = decided;
        fill_to = decided + PIPELINE;
        has_rejoined = true
    }
    :: d_step {
        rejoined_in > 0 && seen >= rejoined_in + PIPELINE;
        may_vote[ERA] = true;
        checkpoint = seen;
        rejoined_in = 0
    }
    :: d_step { may_vote[ERA] && voted < VOTES_TO; require(OneVote, seen >= forgotten); voted = VOTES_TO }

    :: d_step { !calm && life <= FAULTS; restart() }
    :: d_step {
        !calm && life <= FAULTS;
        was_wiped = true;
        forgotten = MAX(forgotten, voted);
        checkpoint = 0;
        record = 0;
        may_vote[0] = false;
        may_vote[1] = false;
        voted = 0;
        restart()
    }
    od
}

#define MAY_ORDER_READY(nonce) (IS_OPEN_AFTER(decided) && (readies & (1 << nonce)) && ready_nonce < nonce)
#define ORDER_READY(nonce) d_step { MAY_ORDER_READY(nonce); decided++; ready_nonce = nonce }

proctype others() {
    do
    :: d_step { proposed_in == 0; decided++; proposed_in = decided }
    :: ORDER_READY(1)
    :: ORDER_READY(2)
    :: ORDER_READY(3)
    :: ORDER_READY(4)
    /* Another member's Ready completes the seal, which needs that of a newcomer but not that of a continuing member. */
    :: d_step { IS_OPEN_AFTER(decided) && (ready_nonce > 0 || !is_learner); decided++; sealed_in = decided }
    :: d_step { decided < fill_to || (sealed_in > 0 && decided <= LAST); decided++ }
    :: d_step { !calm && other_slots < OTHER_SLOTS; other_slots++; decided++ }
    od
}

#if FAULTS > 3
#error "`others` orders the Ready of four starts at most"
#endif

init {
    atomic {
        if
        :: is_learner = true
        :: may_vote[0] = true
        fi;
        run member();
        run others()
    }
    /* Until a Rejoin completes, the member counts among the faults. So a loss of power must not call for one. */
    demand(may_vote[1] && (was_wiped || !has_rejoined))
}
