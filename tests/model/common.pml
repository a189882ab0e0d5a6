/* What the models share: the properties, and the way from faults to a demand for progress. */

mtype = { Agreement, OneHandover, Belief, Durability, Margin, OneVote, Supply, Progress };

/* A wrong variant often breaks several properties, and the order of the search should not pick the one reported. */
#if defined(ONLY)
#define IS_CHECKED(property) (property == ONLY)
#elif defined(EXCEPT)
#define IS_CHECKED(property) (property != EXCEPT)
#else
#define IS_CHECKED(property) true
#endif

/* Spin prints a failed assertion's text, so each property has a variable that puts its name there. */
#define require(property, holds) broken_##property = (IS_CHECKED(property) && !(holds)); assert(!broken_##property)
hidden byte broken_Agreement, broken_OneHandover, broken_Belief, broken_Durability, broken_Margin, broken_OneVote;
hidden byte broken_Supply, broken_Progress;

#define MIN(a, b) ((a) < (b) -> (a) : (b))
#define MAX(a, b) ((a) > (b) -> (a) : (b))

/* Once set, nothing fails any more and the liars are silent. A step that needs a liar's help requires `!calm`. */
bool calm;

/* Every step that remains in the calm moves forward, so each run comes to rest. It must do so at the goal. */
#define demand(goal) calm = true; atomic { timeout; require(Progress, goal) }
