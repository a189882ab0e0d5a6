/*
 * Following the chain: an execution replica or a client that knows era 0, and sleeps for as long as it likes, while the
 * agreement group changes. Era e decides slot e. Liars keep their keys, and go on speaking once they have retired.
 */

#include "common.pml"

#ifndef ERAS
#define ERAS 3
#endif

/* f goes from 1 to 2 and back. Every era has keys of its own, and sets of keys are bit masks. */
#define F(era) (1 + (era) % 2)
#define SIZE(era) (3 * F(era) + 1)
#define QUORUM(era) (2 * F(era) + 1)
#define FIRST_KEY(era) ((era) / 2 * 11 + (era) % 2 * 4)
#define KEYS FIRST_KEY(ERAS)
#define LOWEST(era, count) (((1 << (count)) - 1) << FIRST_KEY(era))
#define LIARS(era) LOWEST(era, F(era))

#ifdef KEY_NOT_ROTATED
/* A member of era 0 keeps its key as one of the two liars of era 1. */
#define MEMBERS(era) ((era) == 1 -> LOWEST(1, SIZE(1)) & ~(1 << 4) | 1 << 1 : LOWEST(era, SIZE(era)))
#define CAPTURED(era) ((era) == 1 -> 1 << 5 | 1 << 1 : LIARS(era))
#else
#define MEMBERS(era) LOWEST(era, SIZE(era))
#define CAPTURED(era) LIARS(era)
#endif

/* A forger names a next era of keys that it made up. */
#define MADE_UP (15 << 26)

/* The cluster. */
byte newest;
int captured = CAPTURED(0);
bool has_retired[ERAS];
/* A handover needs only a quorum, so f correct members can miss it. They stay up, and know nobody who has it. */
bool has_stragglers[ERAS];

/* The follower. */
byte era, wanted;
int true_copies, false_copies;
bool knows_peer = true; /* The address of one correct replica that has the whole chain. */

#ifdef F_SIGNATURES
#define SIGNATURES F(era)
#else
#define SIGNATURES QUORUM(era)
#endif

#ifdef STALE_F
#define COPIES (F(0) + 1)
#else
#define COPIES (F(era) + 1)
#endif

#ifdef RETIRED_KEYS_COUNT
#define IS_BELIEVED(key) (key < FIRST_KEY(era + 1))
#else
#define IS_BELIEVED(key) (MEMBERS(era) & 1 << key)
#endif

/* It asks whenever it has waited too long, which is at any time here. Liars keep their links open. */
#ifdef ASK_ONLY_WITHOUT_LINKS
#define LINKS (has_retired[era] -> F(era) + has_stragglers[era] * F(era) : SIZE(era))
#define ASKS (LINKS < F(era) + 1)
#else
#define ASKS true
#endif

hidden int rest, next_members, signers;
hidden byte counted;

inline count(keys) {
    rest = keys;
    counted = 0;
    do
    :: rest != 0 -> rest = rest & (rest - 1); counted++
    :: else -> break
    od;
    skip
}

inline forget_copies() {
    true_copies = 0;
    false_copies = 0
}

/* Takes the handover that `next_members` and `signers` describe, if it holds. */
inline take_handover() {
#ifdef CHECKED_AGAINST_NEW_MEMBERS
    count(signers & next_members);
#else
    signers = signers & MEMBERS(era);
    count(signers);
#endif
    if
    :: counted >= SIGNATURES ->
        require(OneHandover, next_members == MEMBERS(era + 1));
        era++;
#ifndef COPIES_ACROSS_ERAS
        forget_copies();
#endif
#ifdef FORGETS_ADDRESSES
        knows_peer = false;
#endif
    :: else
    fi
}

inline take_next_handover() {
    next_members = MEMBERS(era + 1);
    signers = MEMBERS(era) & ((1 << (FIRST_KEY(era) + QUORUM(era))) - 1);
    take_handover()
}

inline take_copy(copies, is_decided) {
    copies = copies | 1 << key;
    count(copies);
    if
    :: counted >= COPIES ->
        require(Belief, is_decided);
        wanted++;
        forget_copies()
    :: else
    fi
}

#define HOME (key / 11 * 2 + (key % 11 >= 4))
#define IS_STRAGGLER (has_stragglers[HOME] && key >= FIRST_KEY(HOME) + QUORUM(HOME))
#define IS_HEARD(copies) (wanted < ERAS && IS_BELIEVED(key) && !(copies & 1 << key))

active [KEYS] proctype member() {
    byte key = _pid;
    do
    :: d_step {
        IS_HEARD(true_copies) && wanted <= HOME &&
            (captured & 1 << key -> !calm : !has_retired[HOME] || IS_STRAGGLER);
        take_copy(true_copies, true)
    }
    :: d_step { IS_HEARD(false_copies) && captured & 1 << key && !calm; take_copy(false_copies, false) }
    od
}

hidden byte each;

active proctype follower() {
    do
    /* The whole chain comes from the peer, or in answer to a message to a member that has yet to retire. */
    :: d_step {
        era < newest && ((ASKS && knows_peer) || !has_retired[era]);
        for (each : era + 1 .. newest) {
            take_next_handover()
        }
        skip
    }
    /* A liar gives a part of it, or a forgery. */
    :: d_step { !calm && era < newest; take_next_handover() }
    :: d_step { !calm; next_members = MADE_UP; signers = captured | MADE_UP; take_handover() }
    /* It starts again from a config file of era 0. */
    :: d_step { !calm; era = 0; wanted = 0; knows_peer = true; forget_copies() }
    od
}

inline hand_over(leaves_stragglers) {
    has_stragglers[newest] = leaves_stragglers;
    newest++;
    captured = captured | CAPTURED(newest)
}

active [ERAS - 1] proctype change() {
    byte old = _pid - KEYS - 1;
    if
    :: d_step { newest == old; hand_over(false) }
    :: d_step { newest == old; hand_over(true) }
    fi;
    has_retired[old] = true
}

active proctype observer() {
    demand(era == ERAS - 1 && wanted == ERAS)
}
