//! CPU time and memory, from Linux's `/proc`.

use std::fs;
use std::time::Instant;

use anyhow::{Context, Result};

use crate::figures::Run;

/// `/proc` counts in hundredths of a second.
const TICK_US: f64 = 10_000.0;

#[derive(Clone, Debug)]
pub struct Process {
    pub name: String,
    pub pid: u32,
}

impl Process {
    pub fn is_replica(&self) -> bool {
        !self.name.ends_with("gateway") && self.pid != std::process::id()
    }

    fn read(&self, file: &str) -> Result<String> {
        fs::read_to_string(format!("/proc/{}/{file}", self.pid)).with_context(|| format!("{} has ended", self.name))
    }

    fn cpu_us(&self) -> Result<f64> {
        Ok(ticks(&self.read("stat")?).context("cannot read a process's CPU time")? * TICK_US)
    }

    fn peak_mib(&self) -> Result<f64> {
        mib(&self.read("status")?, "VmHWM").with_context(|| format!("{} has ended", self.name))
    }
}

/// What some processes, and this one, have used since a start.
pub struct Usage {
    processes: Vec<(Process, f64)>,
    machine: (f64, f64),
    started: Instant,
}

impl Usage {
    pub fn start(processes: &[Process]) -> Result<Self> {
        let load = Process { name: "load".into(), pid: std::process::id() };
        let processes = processes.iter().chain([&load]).map(|process| Ok((process.clone(), process.cpu_us()?)));
        Ok(Self { processes: processes.collect::<Result<_>>()?, machine: machine_ticks()?, started: Instant::now() })
    }

    /// Memory is the resident peak since each process began.
    pub fn finish(self, ops: usize) -> Result<Run> {
        let (mut run, elapsed_us) = (Run::default(), self.started.elapsed().as_micros() as f64);
        let (mut total, mut replica_mib, mut replica_percent) = (0.0, 0f64, 0f64);
        for (process, before) in &self.processes {
            let (used, mib) = (process.cpu_us()? - before, process.peak_mib()?);
            run.set(format!("cpu_us/{}", process.name), used / ops as f64);
            if process.pid != std::process::id() {
                run.set(format!("mib/{}", process.name), mib);
                total += used;
            }
            if process.is_replica() {
                (replica_mib, replica_percent) = (replica_mib.max(mib), replica_percent.max(100.0 * used / elapsed_us));
            }
        }
        let (all, idle) = machine_ticks()?;
        run.set("cpu_us", total / ops as f64);
        run.set("replica_mib", replica_mib);
        run.set("replica_percent", replica_percent);
        run.set("busy_percent", 100.0 * (1.0 - (idle - self.machine.1) / (all - self.machine.0)));
        Ok(run)
    }
}

/// User and system time. The process's name comes before them, and may hold anything.
fn ticks(stat: &str) -> Option<f64> {
    let mut fields = stat.rsplit_once(')')?.1.split_whitespace().skip(11).map(|field| field.parse::<f64>().ok());
    Some(fields.next()?? + fields.next()??)
}

/// All time, and the part that was idle or waited for a disk.
fn machine_ticks() -> Result<(f64, f64)> {
    let stat = fs::read_to_string("/proc/stat").context("the experiments need Linux's /proc")?;
    let fields = stat.split_whitespace().skip(1).take(8).map(str::parse).collect::<Result<Vec<f64>, _>>()?;
    Ok((fields.iter().sum(), fields.iter().skip(3).take(2).sum()))
}

fn field<'a>(text: &'a str, name: &str) -> Option<&'a str> {
    Some(text.lines().find(|line| line.starts_with(name))?.split_once(':')?.1.trim())
}

fn mib(text: &str, name: &str) -> Option<f64> {
    Some(field(text, name)?.strip_suffix(" kB")?.parse::<f64>().ok()? / 1024.0)
}

pub fn machine() -> String {
    let read = |file| fs::read_to_string(file).unwrap_or_default();
    format!(
        "{} cores of {}, {:.0} GiB, Linux {}",
        std::thread::available_parallelism().map_or(0, usize::from),
        field(&read("/proc/cpuinfo"), "model name").unwrap_or(std::env::consts::ARCH),
        mib(&read("/proc/meminfo"), "MemTotal").unwrap_or_default() / 1024.0,
        read("/proc/sys/kernel/osrelease").trim(),
    )
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn reads_the_kernels_formats() {
        assert_eq!(ticks("7 (a) b) S 1 7 7 0 -1 4194304 90 0 0 0 120 35 8 9 20 0 3"), Some(155.0));
        assert_eq!(mib("VmPeak:\t 9 kB\nVmHWM:\t    2560 kB\n", "VmHWM"), Some(2.5));
    }
}
