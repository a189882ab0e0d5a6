//! An admin changes the agreement group, as `spider era propose` does.

use spider_core::level::Rule;
use spider_core::proto::command::Kind;
use spider_core::proto::{Era, RefusalCode};

use super::era_plan::random_era;
use crate::checkers::violation;
use crate::dice::secs;
use crate::operation::Operation;
use crate::recruits::tempt;
use crate::world::{NodeId, World};

pub fn change_era(world: &mut World, _client: NodeId) {
    if !world.level.has(Rule::Eras) {
        let era = world.next_era(&world.agreement());
        return world.expect_refusal(world.admin, Kind::ProposeEra(era), None);
    }
    world.has_heirs = true;
    if world.dice.percent(15) {
        propose_in_vain(world);
    }
    let (old, era) = (world.agreement(), random_era(world));
    let newcomers = world.expect_era(&era);
    let leavers: Vec<_> = old.into_iter().filter(|&id| !world.machines_in(&era).contains(&id)).collect();
    if let Some(dead) = world.dice.pick_any(&leavers).filter(|&id| world.dice.percent(40) && world.may_fail(id)) {
        world.scrap(dead);
        world.checkers.tally.add("dead members replaced", 1);
    }
    for &id in &newcomers {
        if world.dice.percent(50) {
            world.renew_config(id);
        }
        world.start(id);
    }
    let liar = world.dice.pick_any(&newcomers).filter(|_| world.dice.percent(50));
    let is_early = world.dice.percent(50);
    liar.filter(|_| is_early).into_iter().for_each(|id| tempt(world, id));
    world.begin_era(&era);
    liar.into_iter().for_each(|id| tempt(world, id));
    world.finish_era();
}

/// A newcomer never starts. The cluster goes on, and the proposal can be taken back.
fn propose_in_vain(world: &mut World) {
    let (mut members, admin) = (world.agreement(), world.admin);
    members[0] = world.provide_learner(0, 0);
    world.write_off(members[0]);
    world.scrap(members[0]);
    let era = world.next_era(&members);
    world.retry("the proposal is open", |world| world.propose(&era).then_some(()));
    let pause = world.dice.millis(0..1500);
    world.run_for(pause);
    world.carry_out(admin, Kind::CancelEra(era.number));
    if world.era.era() == era.number {
        violation!(Eras, "era {} begins without its newcomer", era.number);
    }
    world.checkers.tally.add("proposals cancelled", 1);
}

impl World {
    /// From now on faults are kept within what this era bears too. Returns its newcomers.
    pub fn expect_era(&mut self, era: &Era) -> Vec<NodeId> {
        self.other_era = Some(self.era.under(era).expect("the era is valid"));
        self.machines_in(era).into_iter().filter(|id| !self.agreement().contains(id)).collect()
    }

    fn machines_in(&self, era: &Era) -> Vec<NodeId> {
        self.machines_of(&era.seats.iter().filter_map(|seat| seat.member.clone()).collect::<Vec<_>>())
    }

    /// Whether the proposal is open, or has been sealed. An earlier one may have come back, which is then cancelled.
    pub fn propose(&mut self, era: &Era) -> bool {
        let Err(refusal) = self.persist(self.admin, Operation::Command(Kind::ProposeEra(era.clone()))).1 else {
            return true;
        };
        if refusal.code() != RefusalCode::Invalid || !refusal.message.contains("under way") {
            violation!(Verdicts, "a valid proposal is refused: {refusal:?}");
        }
        self.persist(self.admin, Operation::Command(Kind::CancelEra(era.number))).1.ok();
        false
    }

    /// Proposes the era until it has begun, since a cancellation that was given up on may yet be ordered.
    pub fn begin_era(&mut self, era: &Era) {
        self.retry("the era begins", |world| {
            let has_begun = |world: &mut World| world.era.era() == era.number;
            (world.propose(era) && world.try_until(secs(5), has_begun)).then_some(())
        });
    }

    /// Waits until the era before is no longer needed, and its correct members have stopped by themselves.
    pub fn finish_era(&mut self) {
        let (members, era) = (self.agreement(), self.era.era());
        self.until("the era has a checkpoint", |world| {
            let statuses = members.iter().filter(|&&id| world.is_correct(id)).filter_map(|&id| world.status(id));
            statuses
                .filter(|status| status.era == era)
                .filter_map(|status| status.agreement)
                .any(|it| !it.needs_leavers)
        });
        let before = self.other_era.take().expect("an era has ended");
        for id in self.members_of(&before).into_iter().filter(|id| !members.contains(id)) {
            let what = format!("{} retires", self.name(id));
            self.until(&what, |world| world.is_scrapped(id) || !world.is_correct(id) || world.awaits_a_proposal(id));
            self.write_off(id);
        }
        self.checkers.tally.add("eras", 1);
    }

    /// A newcomer that has lost its volume cannot tell that it ever had a seat, and waits to be dialled.
    fn awaits_a_proposal(&self, id: NodeId) -> bool {
        let known = self.status(id).filter(|status| status.seq == 0).and_then(|status| self.era.at(status.era));
        known.is_some_and(|known| known.last_era_of(&self.key(id)).is_none())
    }
}
