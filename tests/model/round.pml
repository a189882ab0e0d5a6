/* Deciding in one round: three correct members and a liar, who also leads every view and may show each another NewView. */

#include "common.pml"

#ifndef SLOTS
#define SLOTS 1
#endif
/* The views in which members vote. The plans of one more are checked. */
#ifndef VIEWS
#define VIEWS 3
#endif

#define PIPELINE 1
#define CORRECT 3
/* The member that may lose its log. */
#define WIPED 2

#ifdef TWO_PIPELINES_OF_ACCEPTS
#define CARRIED (2 * PIPELINE)
#else
#define CARRIED (3 * PIPELINE)
#endif
#ifdef FLOOR_ONE_PIPELINE
#define BELOW_ACCEPTS PIPELINE
#else
#define BELOW_ACCEPTS (2 * PIPELINE)
#endif

/* A vote is a view and one of the values 1 and 2. 0 is no vote, and later views are higher. */
#define VOTE(view, value) (2 * (view) + (value))
#define VALUE(vote) (2 - (vote) % 2)
#define RANK(vote) (((vote) + 1) / 2)
#define AT(member, slot) ((member) * SLOTS + (slot) - 1)

/* What is in the log, and so outlasts a restart. */
byte accept[CORRECT * SLOTS];
byte certificate[CORRECT * SLOTS];
byte stable[CORRECT];
/* Whether it has sent a commit in this view: with a certificate, or as an answer. */
bool has_committed[CORRECT * SLOTS];
byte delivered[CORRECT];

byte view;
byte decided[SLOTS + 1];
byte allowed[SLOTS + 1]; /* A bit for each value that some NewView of this view permits. */
short certified[SLOTS + 1]; /* A bit for each vote that the liar can have a certificate for. */
bool is_wiped;
byte rejoins_at;

#ifdef OLD_ACCEPTS_COUNT
byte latest[CORRECT * SLOTS * 2]; /* For each value, its last accept. */
#endif

#define VOTES(member) (!is_wiped || (member) != WIPED)
#define ACCEPTS(slot, vote) ((accept[AT(0, slot)] == (vote)) + (accept[AT(1, slot)] == (vote)) + (accept[AT(2, slot)] == (vote)))
#define COMMITS(slot) (has_committed[AT(0, slot)] + has_committed[AT(1, slot)] + has_committed[AT(2, slot)])
#define HAVE(slot) ((delivered[0] >= (slot)) + (delivered[1] >= (slot)) + (delivered[2] >= (slot)))
#define LIAR (calm -> 0 : 1)
/* The only value that a quorum can have accepted in this view, or 0. */
#define PREPARED(slot) ((certified[slot] >> VOTE(view, 1) & 1) + 2 * (certified[slot] >> VOTE(view, 2) & 1))

#ifdef ALL_WHO_VOTE
#define EVERYBODY (CORRECT - is_wiped)
#else
#define EVERYBODY CORRECT
#endif

hidden byte absent, member, slot, other, value, floor, base, count, lie, shown, picks, carried;
hidden byte highest[CORRECT];

#define IS_CARRIED(member, slot) ((member) != absent && (slot) > stable[member] && (slot) + CARRIED > highest[member])
#define BALLOT(member, slot) (IS_CARRIED(member, slot) -> accept[AT(member, slot)] : 0)

#if defined(TIES_TO_ACCEPTS)
#define IS_LATER(vote) ((vote) > 0 && RANK(vote) >= RANK(base))
#else
#define IS_LATER(vote) (RANK(vote) > RANK(base))
#endif

/* The floor of the ballots without `absent`, if the liar adds `help` accepts to each slot. */
inline find_floor(help) {
    floor = 0;
    for (member : 0 .. CORRECT - 1) {
        floor = (member != absent -> MAX(floor, stable[member]) : floor);
        for (other : 1 .. SLOTS) {
            floor = (member != absent && certificate[AT(member, other)] > 0 -> MAX(floor, other - PIPELINE) : floor);
            count = help;
            for (carried : 0 .. CORRECT - 1) {
                count = count + (BALLOT(carried, other) > 0 && VALUE(BALLOT(carried, other)) == VALUE(BALLOT(member, other)))
            }
            floor = (BALLOT(member, other) > 0 && count >= 2 && other > BELOW_ACCEPTS -> MAX(floor, other - BELOW_ACCEPTS) : floor)
        }
    }
}

/* What the rule can pick for `slot`, if the liar shows the certificate `shown` and claims the accept `lie`. */
inline pick() {
    base = shown;
    for (member : 0 .. CORRECT - 1) {
        base = (member != absent -> MAX(base, certificate[AT(member, slot)]) : base)
    }
    picks = 0;
    for (value : 1 .. 2) {
        count = (IS_LATER(lie) && VALUE(lie) == value);
        for (member : 0 .. CORRECT - 1) {
#if defined(OLD_ACCEPTS_COUNT)
            count = count + (member != absent && IS_LATER(latest[2 * AT(member, slot) + value - 1]))
#elif defined(ACCEPTS_SHARE_A_VIEW)
            carried = BALLOT(member, slot);
            other = (carried == lie) + (carried == BALLOT(0, slot)) + (carried == BALLOT(1, slot)) + (carried == BALLOT(2, slot));
            count = count + (IS_LATER(carried) && VALUE(carried) == value && other >= 2)
#else
            count = count + (IS_LATER(BALLOT(member, slot)) && VALUE(BALLOT(member, slot)) == value)
#endif
        }
        picks = picks | (count >= 2 -> value : 0)
    }
#ifdef CERTIFICATE_ALWAYS_WINS
    picks = (base > 0 -> 0 : picks);
#endif
    /* Without either, the slot is empty or free, and so may get any value. */
    allowed[slot] = allowed[slot] | (picks > 0 -> picks : (base > 0 -> VALUE(base) : 3))
}

/* Every quorum of ballots, with everything that the liar can say in its own. `absent` is 3 if all correct members count. */
inline change_view() {
    view++;
    for (member : 0 .. CORRECT - 1) {
        highest[member] = 0;
        for (slot : 1 .. SLOTS) {
            highest[member] = (accept[AT(member, slot)] > 0 -> slot : highest[member]);
            has_committed[AT(member, slot)] = false;
            allowed[slot] = 0
        }
    }
    for (absent : 0 .. CORRECT) {
        if
        :: VOTES(WIPED) || absent == WIPED ->
            find_floor(1);
            require(Supply, is_wiped || rejoins_at > 0 || HAVE(floor) >= 2);
            find_floor(0);
            for (slot : 1 .. SLOTS) {
                for (shown : 0 .. 2 * view) {
                    for (lie : 0 .. 2 * view) {
                        if
                        :: slot > floor && (shown == 0 || certified[slot] >> shown & 1) -> pick()
                        :: else
                        fi
                    }
                }
            }
        :: else
        fi
    }
    for (slot : 1 .. SLOTS) {
        require(Agreement, decided[slot] == 0 || (allowed[slot] | decided[slot]) == decided[slot])
    }
    skip
}

inline decide(chosen) {
    require(Agreement, decided[at] == 0 || decided[at] == chosen);
    decided[at] = chosen;
    delivered[me] = at
}

/* Only the first slot is contested. The others move the windows, and get no votes from a member that has delivered them. */
#define MATTERS (at == 1 || delivered[me] < at)
#define MAY_ACCEPT(chosen) (view < VIEWS && MATTERS && VOTES(me) && allowed[at] & (chosen) && (at == 1 || (chosen) == 1) \
    && RANK(accept[AT(me, at)]) <= view && at > stable[me] && at <= delivered[me] + PIPELINE \
    && (delivered[me] < at || decided[at] == (chosen)))

inline take(chosen) {
    accept[AT(me, at)] = VOTE(view, chosen);
#ifdef OLD_ACCEPTS_COUNT
    latest[2 * AT(me, at) + chosen - 1] = VOTE(view, chosen);
#endif
    certified[at] = certified[at] | (ACCEPTS(at, VOTE(view, chosen)) >= 2) << VOTE(view, chosen)
}

#define OWN accept[AT(me, at)]
#define IS_CURRENT (RANK(OWN) == view + 1)
#define IS_NEXT (delivered[me] + 1 == at)
#ifdef ENDLESS_HOLD
#define MAY_COMMIT (!calm)
#else
/* A hold is only a delay, and any step may be delayed here. */
#define MAY_COMMIT true
#endif

/* One process for each member and slot. */
active [CORRECT * SLOTS] proctype voter() {
    byte me = _pid / SLOTS, at = _pid % SLOTS + 1;
    do
    :: d_step { !calm && MAY_ACCEPT(1); take(1) }
    :: d_step { !calm && MAY_ACCEPT(2); take(2) }
    :: d_step {
        /* One that has decided in one round casts no commit of its own accord. */
        MAY_COMMIT && MATTERS && IS_CURRENT && !has_committed[AT(me, at)] && ACCEPTS(at, OWN) + LIAR >= 3 && (!calm || delivered[me] < at);
        certificate[AT(me, at)] = OWN;
        has_committed[AT(me, at)] = true
    }
#ifndef NO_ANSWER
    :: d_step {
        at == 1 && VOTES(me) && delivered[me] >= at && decided[at] == PREPARED(at) && !has_committed[AT(me, at)] && COMMITS(at) + LIAR > 0;
        has_committed[AT(me, at)] = true
    }
#endif
    :: d_step { !calm && IS_NEXT && OWN > 0 && ACCEPTS(at, OWN) == EVERYBODY; decide(VALUE(OWN)) }
    :: d_step { IS_NEXT && COMMITS(at) + LIAR >= 3; decide(PREPARED(at)) }
    :: d_step { IS_NEXT && HAVE(at) + LIAR >= 2 && decided[at] > 0; decide(decided[at]) }
    od
}

active proctype views() {
    d_step {
        for (slot : 1 .. SLOTS) {
            allowed[slot] = 3
        }
        skip
    }
    do
    :: d_step { !calm && view < VIEWS; change_view() }
    od
}

#ifdef WIPE
active proctype disk() {
    d_step {
        !calm;
        is_wiped = true;
        /* It can have voted a pipeline after what is decided. */
        for (slot : 1 .. SLOTS) {
            rejoins_at = (decided[slot] > 0 -> slot : rejoins_at);
            accept[AT(WIPED, slot)] = 0;
            certificate[AT(WIPED, slot)] = 0
        }
        rejoins_at = rejoins_at + PIPELINE;
        delivered[WIPED] = 0
    }
    d_step {
#ifdef REJOIN_AT_ONCE
        !calm;
#else
        !calm && HAVE(rejoins_at) >= 2;
        stable[WIPED] = rejoins_at;
        delivered[WIPED] = MAX(delivered[WIPED], rejoins_at);
#endif
        is_wiped = false
    }
}
#endif

/* With no further view, a first slot that all correct members have accepted is delivered by all. */
#if SLOTS == 1
active proctype observer() {
    demand(view == VIEWS || ACCEPTS(1, VOTE(view, 1)) < CORRECT || HAVE(1) == CORRECT)
}
#endif
