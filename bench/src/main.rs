//! Compares Spider with etcd, and repeats the paper's experiments. `docs/performance.md` gives the method.

mod experiments;
mod figures;
mod load;
mod options;
mod report;
mod statistics;
mod systems;

use std::process::ExitCode;
use std::time::Instant;

use anyhow::{Result, anyhow, bail};
use clap::Parser;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use tokio::signal::unix::{SignalKind, signal};

use crate::experiments::{Experiment, Lab};
use crate::figures::{Record, Results};
use crate::options::Options;
use crate::report::Page;

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// One thread, since the load shares its cores with what it measures.
#[tokio::main(flavor = "current_thread")]
async fn main() -> ExitCode {
    match run(Options::parse()).await {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("spider-experiments: {error:#}");
            ExitCode::FAILURE
        }
    }
}

async fn run(options: Options) -> Result<()> {
    let page = (!options.quick).then(|| Page::open(&options.page)).transpose()?;
    let mut results = page.as_ref().map_or(Ok(Results::default()), Page::results)?;
    if let Some(page) = page.as_ref().filter(|_| options.render_only) {
        return page.write(&results);
    }
    // Each of the paper's clients has a socket and a timer for each of its links.
    let most = getrlimit(Resource::Nofile).maximum;
    setrlimit(Resource::Nofile, Rlimit { current: most, maximum: most })?;
    let (mut interrupts, mut terminations) = (signal(SignalKind::interrupt())?, signal(SignalKind::terminate())?);

    let (chosen, started) = (options.chosen(), Instant::now());
    let (mut lab, mut unsound, mut profile) = (Lab::new(options)?, Vec::new(), None);
    for (index, experiment) in chosen.iter().enumerate() {
        eprintln!("[{}/{}, {} s] {experiment}", index + 1, chosen.len(), started.elapsed().as_secs());
        let (mut record, limit) = (Record::new(lab.setup()), lab.options.time_limit());
        let outcome = tokio::select! {
            outcome = tokio::time::timeout(limit, experiment.run(&mut lab, &mut record)) => outcome,
            _ = interrupts.recv() => bail!("interrupted; the finished experiments are saved"),
            _ = terminations.recv() => bail!("terminated; the finished experiments are saved"),
        };
        if let Err(error) = outcome.unwrap_or_else(|_| Err(anyhow!("it took over {} s", limit.as_secs()))) {
            eprintln!("  failed: {error:#}");
            record.failure = Some(format!("{error:#}"));
            lab.clear();
        }
        if !record.is_sound() {
            unsound.push(experiment.to_string());
        }
        if *experiment == Experiment::Profile {
            profile = Some(record);
            continue;
        }
        results.experiments.insert(*experiment, record);
        page.iter().try_for_each(|page| page.write(&results))?;
    }
    results.experiments.extend(profile.map(|record| (Experiment::Profile, record)));
    drop(lab);
    println!("{}", report::summary(&results));
    eprintln!("finished in {} s", started.elapsed().as_secs());
    if !unsound.is_empty() {
        bail!("these failed or had errors: {}", unsound.join(" "));
    }
    Ok(())
}
