/* From the old era's last slot, which is decided, to the retirement of the members that leave. */

#include "common.pml"

#define F 1
#define QUORUM 3

/* Each era has three correct members and a liar. This many of the correct ones serve in both. */
#ifndef CONTINUING
#define CONTINUING 1
#endif
#define MEMBERS (6 - CONTINUING)
#define FIRST_NEW (3 - CONTINUING)
#define IS_OLD(i) (i < 3)
#define IS_NEW(i) (i >= FIRST_NEW)

#if defined(F_SIGNATURES)
#define SIGNATURES F
#elif defined(ONE_SIGNATURE_SHORT)
#define SIGNATURES (QUORUM - 1)
#else
#define SIGNATURES QUORUM
#endif

/* What a member has is a set of these. */
#define AT_LAST 1            /* In memory: the state after the old era's last slot. */
#define AT_FIRST 2           /* In memory: the state after the new era's first slot. */
#define SIGNED 4             /* In memory: it offers its signature of the handover. */
#define HANDOVER 8           /* In memory. */
#define HANDOVER_SYNCED 16
#define LAST_SYNCED 32       /* The handover's checkpoint. */
#define FIRST_SYNCED 64      /* The new era's first checkpoint, which it signs. */
#define STABLE 128           /* That checkpoint's certificate, synced. */
#define RETIRED 256          /* Deleted, with its disk and its key. */
#define FETCHED 512          /* Only for FETCHER_DOES_NOT_SIGN. */
#define ON_DISK (HANDOVER_SYNCED | LAST_SYNCED | FIRST_SYNCED | STABLE | RETIRED | FETCHED)

short member_has[MEMBERS];
bool handover_exists; /* The liars keep it, whoever else loses it. */
bool first_decided;

#define HAS(i, what) ((member_has[i] & (what)) == (what))
#define GAIN(what) member_has[me] = member_has[me] | (what)
#define OLD(test) (test(0) + test(1) + test(2))
#define NEW(test) (test(FIRST_NEW) + test(FIRST_NEW + 1) + test(FIRST_NEW + 2))
#define ANYONE(test) (OLD(test) + NEW(test) > 0)
#define LIARS (calm -> 0 : F)

#ifdef STOP_AT_LAST_SLOT
#define RUNS_OLD(i) ((member_has[i] & (HANDOVER | RETIRED | AT_LAST)) == 0)
#else
#define RUNS_OLD(i) ((member_has[i] & (HANDOVER | RETIRED)) == 0)
#endif

#ifdef START_BEFORE_HANDOVER_SYNC
#define IN_NEW_ERA(i) HAS(i, HANDOVER)
#else
#define IN_NEW_ERA(i) HAS(i, HANDOVER_SYNCED)
#endif

#ifdef START_BEFORE_CHECKPOINT_SYNC
#define RUNS_NEW(i) (IN_NEW_ERA(i) && HAS(i, AT_LAST))
#else
#define RUNS_NEW(i) (IN_NEW_ERA(i) && (HAS(i, LAST_SYNCED) || HAS(i, STABLE)))
#endif

#ifdef SIGN_BEFORE_SYNC
#define MAY_SIGN HAS(me, AT_LAST)
#else
#define MAY_SIGN (HAS(me, LAST_SYNCED) && !HAS(me, FETCHED))
#endif

#ifdef RETIRE_AT_HANDOVER
#define MAY_RETIRE true
#else
#define MAY_RETIRE SEES_STABLE
#endif

#define SIGNS(i) HAS(i, SIGNED)
#define SERVES_HANDOVER(i) HAS(i, HANDOVER)
#define SERVES_LAST(i) HAS(i, LAST_SYNCED)
#define SERVES_STABLE(i) HAS(i, STABLE)
#define SIGNS_FIRST(i) HAS(i, FIRST_SYNCED)
#define RELAYS_LAST(i) (RUNS_OLD(i) && HAS(i, AT_LAST))
#define RELAYS_FIRST(i) (RUNS_NEW(i) && HAS(i, AT_FIRST))
#define CERTIFIES_LAST(i) (HAS(i, LAST_SYNCED) && !HAS(i, HANDOVER))
#define IS_DONE(i) (IS_NEW(i) -> HAS(i, STABLE) : HAS(i, RETIRED))

#define SEES_STABLE (NEW(SERVES_STABLE) > 0 || NEW(SIGNS_FIRST) + LIARS > F)
#define IS_BEHIND ((member_has[me] & (AT_LAST | RETIRED)) == 0)

inline check_disks() {
    require(Durability, !handover_exists || ANYONE(SERVES_LAST) || NEW(SERVES_STABLE) > 0)
}

active [MEMBERS] proctype member() {
    byte me = _pid;
    do
    /* The last slot comes from the old instance, which needs a quorum that runs, or from f+1 that delivered it. */
    :: d_step { IS_BEHIND && IS_OLD(me) && RUNS_OLD(me) && OLD(RUNS_OLD) + LIARS >= QUORUM; GAIN(AT_LAST) }
    :: d_step { IS_BEHIND && RUNS_OLD(me) && OLD(RELAYS_LAST) + LIARS > F; GAIN(AT_LAST) }
    /* Or its checkpoint comes from one holder, on the word of the handover or of f+1 old members. */
    :: d_step {
        IS_BEHIND && ANYONE(SERVES_LAST) && (HAS(me, HANDOVER) || OLD(CERTIFIES_LAST) + LIARS > F);
        GAIN(AT_LAST | LAST_SYNCED);
#ifdef FETCHER_DOES_NOT_SIGN
        GAIN(FETCHED)
#endif
    }
    :: d_step { HAS(me, AT_LAST) && (member_has[me] & (AT_FIRST | LAST_SYNCED)) == 0; GAIN(LAST_SYNCED) }

    :: d_step { IS_OLD(me) && MAY_SIGN && (member_has[me] & (SIGNED | HANDOVER)) == 0; GAIN(SIGNED) }
    :: d_step {
        (member_has[me] & (HANDOVER | RETIRED)) == 0 &&
            (OLD(SIGNS) + LIARS >= SIGNATURES || ANYONE(SERVES_HANDOVER) || (handover_exists && !calm));
        require(Margin, handover_exists || OLD(SERVES_LAST) > F);
        handover_exists = true;
        member_has[me] = (member_has[me] | HANDOVER) & ~SIGNED;
        check_disks()
    }
    /* Correct members all sign the same handover, so another one has the liars' signatures alone. */
    :: d_step { LIARS >= SIGNATURES; require(OneHandover, !handover_exists) }
    :: d_step { HAS(me, HANDOVER) && !HAS(me, HANDOVER_SYNCED); GAIN(HANDOVER_SYNCED) }

    :: d_step {
        IS_NEW(me) && RUNS_NEW(me) && !HAS(me, AT_FIRST) &&
            (NEW(RUNS_NEW) + LIARS >= QUORUM || NEW(RELAYS_FIRST) + LIARS > F || (first_decided && !calm));
        first_decided = true;
        GAIN(AT_FIRST)
    }
    :: d_step { HAS(me, AT_FIRST) && !HAS(me, FIRST_SYNCED); GAIN(FIRST_SYNCED) }
    /* It fetches the stable checkpoint if need be, and drops the one before. */
    :: d_step {
        IS_NEW(me) && IN_NEW_ERA(me) && !HAS(me, STABLE) && SEES_STABLE;
        member_has[me] = (member_has[me] | AT_LAST | AT_FIRST | FIRST_SYNCED | STABLE) & ~LAST_SYNCED;
        check_disks()
    }
    :: d_step { !IS_NEW(me) && HAS(me, HANDOVER) && MAY_RETIRE; member_has[me] = RETIRED; check_disks() }
    od
}

hidden byte each;

active proctype power() {
    do
    :: d_step {
        !calm;
        for (each : 0 .. MEMBERS - 1) {
            member_has[each] = (member_has[each] & ON_DISK) |
                (HAS(each, HANDOVER_SYNCED) -> HANDOVER : 0) |
                (HAS(each, LAST_SYNCED) -> AT_LAST : 0) |
                (HAS(each, FIRST_SYNCED) -> AT_LAST | AT_FIRST : 0)
        }
        skip
    }
    od
}

active proctype observer() {
    demand(OLD(IS_DONE) == 3 && NEW(IS_DONE) == 3)
}
