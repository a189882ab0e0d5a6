//! Where the CPU goes under the load of each speed target.

use anyhow::Result;

use super::Lab;
use super::entrance::{CALLERS, Entrance, start};
use super::wide_area::{self, Deployment, REGIONS};
use crate::figures::Record;
use crate::load::{Data, Load, Op, Pace};
use crate::systems::Profiler;

pub async fn run(lab: &mut Lab, record: &mut Record) -> Result<()> {
    one_region(lab, record).await?;
    more_data(lab, record).await?;
    four_regions(lab, record).await
}

async fn one_region(lab: &mut Lab, record: &mut Record) -> Result<()> {
    let data = Data::of(lab.options.keys);
    let (_spider, gateway, rust) = start(lab, data).await?;
    for (op, entrance, pace, case) in [
        (Op::Put, &gateway, CALLERS, "256 clients"),
        (Op::Put, &rust, CALLERS, "256 clients"),
        (Op::StrongRead, &gateway, CALLERS, "256 clients"),
        (Op::WeakRead, &gateway, CALLERS, "256 clients"),
        (Op::Put, &gateway, Pace::Callers(1), "1 client"),
    ] {
        sample(lab, record, entrance, case, Load { op, data, pace }).await?;
    }
    for entrance in [&gateway, &rust] {
        let (_, pace) = entrance.find_overload(lab, data).await?;
        sample(lab, record, entrance, "4× peak", Load { op: Op::Put, data, pace }).await?;
    }
    Ok(())
}

async fn more_data(lab: &mut Lab, record: &mut Record) -> Result<()> {
    for (case, times) in [("1× keys", 1), ("10× keys", 10)] {
        let data = Data::of(times * lab.options.keys);
        let (_spider, _, rust) = start(lab, data).await?;
        sample(lab, record, &rust, case, Load { op: Op::WeakRead, data, pace: CALLERS }).await?;
    }
    Ok(())
}

async fn four_regions(lab: &mut Lab, record: &mut Record) -> Result<()> {
    let deployment = Deployment::start(lab, "").await?;
    let targets = deployment.clients.iter().step_by(REGIONS.len()).cloned().collect();
    let home = Entrance { name: "Spider", targets, processes: deployment.spider.processes()? };
    sample(lab, record, &home, "four regions", wide_area::load(Op::Put, home.targets.len())).await
}

async fn sample(lab: &Lab, record: &mut Record, entrance: &Entrance, case: &str, load: Load) -> Result<()> {
    let samples = lab.scratch.join(format!("{} {} {case}.perf", load.op.name(), entrance.name).replace(' ', "-"));
    let profiler = Profiler::start(&samples).await?;
    let mut run = load.run(&entrance.targets, &entrance.processes, lab.options.seconds * lab.options.runs).await?;
    for (part, share) in profiler.finish(&samples)? {
        run.set(format!("percent/{part}"), 100.0 * share);
    }
    record.add(load.op.name(), entrance.name, case, run);
    Ok(())
}
