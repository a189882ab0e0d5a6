//! The counterexamples of `tests/model/round.pml`, played against three real members by a faulty leader of every view.

use std::collections::BTreeSet;
use std::time::Duration;

use bytes::Bytes;
use prost::Message;
use spider_proto::consensus::Kind;
use spider_proto::{Accepts, Consensus, NewView, Prepare, Proposal, Signed, Standing, ViewChange, Vote, message};

use crate::blackbox::{BlackBox, Start, Verdict};
use crate::canary::{Canary, release};
use crate::crypto::{Digest, Domain, Signer, encode};
use crate::genesis::Genesis;
use crate::outbox::Outbox;
use crate::testing::{MemoryLog, founded, signer};
use crate::types::{Now, Seq};

const LIAR: usize = 0;
const A: usize = 1;
const B: usize = 2;
const C: usize = 3;

struct Member {
    order: Box<dyn BlackBox>,
    log: MemoryLog,
    said: Vec<Kind>,
    decided: Option<Bytes>,
}

struct Play {
    genesis: Genesis,
    liar: Signer,
    members: Vec<Member>,
    view: u64,
    now: Now,
}

impl Play {
    fn new() -> Self {
        let genesis = founded(0..4);
        let mut play = Self { liar: signer(0, &genesis), genesis, members: Vec::new(), view: 0, now: Now::default() };
        for me in 0..4 {
            let log = MemoryLog::default();
            let mut order = play.open(me, &log);
            order.start_voting(Duration::ZERO, 0, &mut Outbox::default());
            play.members.push(Member { order, log, said: Vec::new(), decided: None });
        }
        play
    }

    fn open(&self, me: usize, log: &MemoryLog) -> Box<dyn BlackBox> {
        let (genesis, signer, records) = (self.genesis.clone(), signer(me as u8, &self.genesis), log.reopen());
        let start = Start { genesis, signer, me, log: Box::new(log.clone()), records, stable: None, delivered: Seq(0) };
        let mut order = super::open(start, Duration::ZERO, &mut Outbox::default()).unwrap();
        order.allow_shortcuts(Seq(0));
        order
    }

    fn restart(&mut self, me: usize) {
        self.members[me].order = self.open(me, &self.members[me].log);
    }

    /// The member then has all the time that it wants.
    fn tell(&mut self, to: usize, messages: impl IntoIterator<Item = (usize, Kind)>) {
        let (member, mut out) = (&mut self.members[to], Outbox::default());
        for (from, kind) in messages {
            member.order.handle(self.now, from, Consensus { kind: Some(kind) }, &mut out).ok();
        }
        for _ in 0..2 {
            self.now.monotonic += Duration::from_millis(20);
            member.order.advance(self.now, &mut |_| Verdict::Accept, &mut out);
            member.order.sync().unwrap();
            member.decided = member.decided.take().or(member.order.deliver(&mut out).map(|(_, batch)| batch));
        }
        member.said.extend(out.take().into_iter().filter_map(|envelope| match envelope.message.kind {
            Some(message::Kind::Consensus(consensus)) => consensus.kind,
            _ => None,
        }));
    }

    fn vote(&self, view: u64, value: &str) -> Vote {
        Vote { view, seq: 1, digest: Digest::of(value.as_bytes()).to_bytes() }
    }

    /// The proposal is the liar's accept too.
    fn propose(&mut self, value: &'static str, to: &[usize]) {
        let signature = self.liar.sign(Domain::Prepare, &encode(&self.vote(self.view, value)));
        let proposal = Proposal { view: self.view, seq: 1, batch: value.into(), signature, ..Proposal::default() };
        to.iter().for_each(|to| self.tell(*to, [(LIAR, Kind::Proposal(proposal.clone()))]));
    }

    fn pass_on(&mut self, from: &[usize], to: usize, is_it: fn(&Kind) -> bool) {
        let said = |from: &usize| self.members[*from].said.iter().map(|kind| (*from, kind.clone())).collect::<Vec<_>>();
        let messages: Vec<_> = from.iter().flat_map(said).filter(|(_, kind)| is_it(kind)).collect();
        self.tell(to, messages);
    }

    fn show_accepts(&mut self, from: &[usize], to: usize) {
        self.pass_on(from, to, |kind| matches!(kind, Kind::Prepare(Prepare { .. })));
    }

    /// Has the value decided in two rounds by these two and the liar, if they will. Only the first learns of it.
    fn push_through(&mut self, value: &'static str, [one, other]: [usize; 2]) {
        self.propose(value, &[one, other]);
        self.show_accepts(&[one], other);
        self.show_accepts(&[other], one);
        self.tell(one, [(LIAR, Kind::Commit(self.vote(self.view, value)))]);
        self.pass_on(&[other], one, |kind| matches!(kind, Kind::Commit(_)));
    }

    /// All accept, and only this one sees that.
    fn decide_in_one_round(&mut self, value: &'static str, decider: usize) {
        self.propose(value, &[A, B, C]);
        self.show_accepts(&[A, B, C].into_iter().filter(|other| *other != decider).collect::<Vec<_>>(), decider);
        assert_eq!(self.members[decider].decided, Some(value.into()));
    }

    /// The next view that the liar leads, from these two ballots and its own, which may claim an accept in view 0.
    fn change_view(&mut self, voters: [usize; 2], claim: Option<&str>) {
        self.view += 4;
        let wish = Kind::Standing(Standing { wanted: self.view, ..Standing::default() });
        for to in [A, B, C] {
            self.members[to].said.clear();
            self.tell(to, [(LIAR, wish.clone()), (to % 3 + 1, wish.clone())]);
        }
        let ballot = |voter: usize| {
            let mut said = self.members[voter].said.iter().rev();
            said.find_map(|kind| if let Kind::ViewChange(signed) = kind { Some(signed.clone()) } else { None }).unwrap()
        };
        let accepts = Accepts { last: claim.map(|value| self.vote(0, value)).into_iter().collect() };
        let body =
            [ViewChange { view: self.view, ..Default::default() }.encode_to_vec(), accepts.encode_to_vec()].concat();
        let own = Signed { signature: self.liar.sign(Domain::ViewChange, &body), body: body.into() };
        let view_changes = voters.map(ballot).into_iter().chain([own]).collect();
        let new_view = self.liar.seal(Domain::NewView, &NewView { view: self.view, view_changes });
        [A, B, C].into_iter().for_each(|to| self.tell(to, [(LIAR, Kind::NewView(new_view.clone()))]));
    }
}

/// One value is decided, and with the canary two.
fn assert_rests_on(canary: Canary, script: fn(&mut Play)) {
    let decisions = [None, Some(canary)].map(|canary| {
        release(canary);
        let mut play = Play::new();
        script(&mut play);
        play.members.into_iter().filter_map(|member| member.decided).collect::<BTreeSet<_>>().len()
    });
    assert_eq!(decisions, [1, 2]);
}

#[test]
fn later_accepts_beat_a_certificate() {
    assert_rests_on(Canary::CertificateAlwaysWins, |play| {
        play.propose("y", &[A, B]);
        play.show_accepts(&[B], A);
        play.change_view([B, C], None);
        play.decide_in_one_round("x", C);
        play.change_view([A, B], None);
        play.push_through("y", [A, B]);
    });
}

#[test]
fn a_certificate_beats_the_accepts_of_its_own_view() {
    assert_rests_on(Canary::TiesGoToAccepts, |play| {
        play.propose("y", &[C]);
        play.push_through("x", [A, B]);
        play.change_view([B, C], Some("y"));
        play.push_through("y", [B, C]);
    });
}

#[test]
fn only_the_last_accept_counts() {
    assert_rests_on(Canary::OldAcceptCounts, |play| {
        play.propose("y", &[B]);
        play.change_view([A, C], None);
        play.decide_in_one_round("x", A);
        play.change_view([B, C], Some("y"));
        play.push_through("y", [B, C]);
    });
}

#[test]
fn accepts_of_different_views_count_together() {
    assert_rests_on(Canary::AcceptsShareAView, |play| {
        play.decide_in_one_round("x", A);
        play.change_view([B, C], None);
        play.propose("x", &[B]);
        play.change_view([B, C], None);
        play.push_through("y", [B, C]);
    });
}

#[test]
fn accepts_outlive_a_restart() {
    assert_rests_on(Canary::AcceptsDieWithRestart, |play| {
        play.decide_in_one_round("x", A);
        play.restart(B);
        play.change_view([B, C], None);
        play.push_through("y", [B, C]);
    });
}

#[test]
fn one_round_takes_every_member() {
    assert_rests_on(Canary::OneRoundOneShort, |play| {
        play.propose("x", &[A, B]);
        play.show_accepts(&[B], A);
        play.change_view([B, C], None);
        play.push_through("y", [B, C]);
    });
}

#[test]
fn a_member_that_has_decided_answers_the_commits_of_those_who_saw_fewer_accepts() {
    let deciders = [None, Some(Canary::NoAnswerToCommits)].map(|canary| {
        release(canary);
        let mut play = Play::new();
        play.decide_in_one_round("x", A);
        play.show_accepts(&[A], B);
        play.show_accepts(&[A], C);
        for (from, to) in [([B, C], A), ([A, C], B), ([A, B], C)] {
            play.pass_on(&from, to, |kind| matches!(kind, Kind::Commit(_)));
        }
        play.members.iter().filter(|member| member.decided.is_some()).count()
    });
    assert_eq!(deciders, [3, 1]);
}

#[test]
fn a_member_that_has_decided_commits_for_one_that_is_stuck() {
    let mut play = Play::new();
    play.decide_in_one_round("x", A);
    play.tell(A, [(B, Kind::Standing(Standing { active: true, resend: true, ..Standing::default() }))]);
    assert!(play.members[A].said.contains(&Kind::Commit(play.vote(0, "x"))));
}

#[test]
fn a_report_holds_through_a_view_change_a_restart_and_a_repair() {
    let mut play = Play::new();
    play.decide_in_one_round("x", A);
    play.restart(B);
    play.tell(C, [(LIAR, Kind::Standing(Standing { wanted: 1, ..Standing::default() }))]);
    play.members[A].order.resume_at(Seq(0));
    assert_eq!([A, B, C].map(|member| play.members[member].order.voted_to()), [Some(Seq(1)); 3]);
}
