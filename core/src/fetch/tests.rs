use std::collections::{BTreeSet, VecDeque};

use super::*;

const MUTE: u64 = 1 << 40;

/// Fetches 40 chunks from sources that each take this many milliseconds for one, and are near or distant. Gives
/// the seconds that it took, and how many chunks each source sent.
fn fetch<const N: usize>(sources: [(u64, bool); N]) -> (u64, [usize; N]) {
    let keys: Vec<_> = (0..N).map(|index| (PublicKey([index as u8; 32]), sources[index].1)).collect();
    let mut missing: BTreeSet<_> = (0..40).map(|number| Digest([number; 32])).collect();
    let (mut fetcher, mut sent) = (Fetcher::default(), [0; N]);
    let mut links = [(); N].map(|()| VecDeque::<(u64, Digest)>::new());
    for ms in (0..).step_by(10) {
        let now = Duration::from_millis(ms);
        for (index, link) in links.iter_mut().enumerate() {
            if !link.is_empty() && sources[index].0 < MUTE {
                fetcher.backed_up(now, &keys[index].0);
            }
            while let Some((_, digest)) = link.pop_front_if(|(due, _)| *due <= ms) {
                fetcher.delivered(now, keys[index].0, &digest);
                missing.remove(&digest);
                sent[index] += 1;
            }
        }
        if missing.is_empty() {
            return (ms / 1000, sent);
        }
        for (PublicKey([index, ..]), digest) in fetcher.request(now, missing.iter().copied(), &keys) {
            let link = &mut links[usize::from(index)];
            if link.iter().all(|(_, queued)| *queued != digest) {
                link.push_back((link.back().map_or(ms, |(due, _)| *due) + sources[usize::from(index)].0, digest));
            }
        }
    }
    unreachable!()
}

#[test]
fn slow_sources_send_each_chunk_once() {
    let (seconds, sent) = fetch([(6000, true), (7000, true), (15_000, true)]);
    assert!(sent.iter().sum::<usize>() == 40 && seconds <= 120, "{sent:?} in {seconds} s");
}

#[test]
fn sources_that_each_lack_a_chunk_are_asked_for_each_other_s() {
    let sources = [0, 1, 2].map(|number| (PublicKey([number; 32]), false));
    let (mut missing, mut fetcher) = (BTreeSet::from([0, 1, 2].map(|n| Digest([n; 32]))), Fetcher::default());
    for now in (0..100).map(|step| Duration::from_millis(50 * step)) {
        for (source, digest) in fetcher.request(now, missing.clone(), &sources) {
            if digest.0[0] == (source.0[0] + 1) % 3 {
                fetcher.delivered(now, source, &digest);
                missing.remove(&digest);
            } else {
                fetcher.refused(now, source, &digest);
            }
        }
    }
    assert!(missing.is_empty());
}

#[test]
fn no_distant_source_is_asked_while_a_near_one_is_brisk() {
    assert_eq!(fetch([(10, true), (100, false)]).1, [0, 40]);
}

#[test]
fn a_near_source_that_trickles_or_is_mute_costs_seconds() {
    for pace in [1100, 1900, 7900, 100_000, MUTE] {
        let (seconds, _) = fetch([(pace, false), (100, true)]);
        assert!(seconds <= if pace == MUTE { 8 } else { 24 }, "{seconds} s beside a source that takes {pace} ms");
    }
}

#[test]
fn a_mute_source_is_not_asked_first_for_the_next_target() {
    let sources = [0, 1, 2].map(|number| (PublicKey([number; 32]), false));
    let (mut fetcher, gone, now) = (Fetcher::default(), Digest([0; 32]), Duration::from_secs(3));
    assert_eq!(fetcher.request(Duration::ZERO, [gone], &sources), [(sources[0].0, gone)]);
    for (source, _) in &sources[1..] {
        assert_eq!(fetcher.request(now, [gone], &sources).last(), Some(&(*source, gone)));
        fetcher.refused(now, *source, &gone);
    }
    assert!(fetcher.is_futile(now));
    fetcher.retarget(now);
    let asked = fetcher.request(now, [1, 2, 3].map(|number| Digest([number; 32])), &sources);
    assert_eq!(asked.iter().map(|(source, _)| *source).collect::<Vec<_>>(), [sources[1].0, sources[2].0]);
}
