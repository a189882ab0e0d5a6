//! Runs the `spider` command.

use std::ffi::OsStr;
use std::io::Write;
use std::path::Path;
use std::process::{Child, Command, ExitStatus, Stdio};

use rustix::process::{Pid, Signal, kill_process};
use serde_json::Value;

use super::eventually;

pub struct Spider {
    pub command: Command,
    input: Vec<u8>,
}

#[derive(Debug)]
pub struct Ran {
    pub code: Option<i32>,
    pub stdout: Vec<u8>,
    pub stderr: String,
}

/// A process that is killed when the test lets go of it.
pub struct Running(pub Child);

/// Measurements name a release build, so that they test the very binary that users run.
pub fn this_release() -> String {
    std::env::var("SPIDER_PROGRAM").unwrap_or(env!("CARGO_BIN_EXE_spider").into())
}

/// `words` is split at spaces. The command takes no setting from the environment of the tests.
pub fn spider(words: &str) -> Spider {
    Spider::wrapped(&[], words)
}

impl Spider {
    /// As [`spider`], under a command that runs its last arguments, such as `ip netns exec NAME`.
    pub fn wrapped(wrapper: &[&str], words: &str) -> Self {
        Self::of(wrapper, &this_release(), words)
    }

    /// As [`Spider::wrapped`], for another program, such as an earlier release.
    pub fn of(wrapper: &[&str], program: &str, words: &str) -> Self {
        let mut words = wrapper.iter().copied().chain([program]).chain(words.split_whitespace());
        let mut command = Command::new(words.next().unwrap());
        command.args(words);
        for setting in ["SPIDER_CONFIG", "SPIDER_DEV_DIR", "SPIDER_LIE", "SPIDER_LIES_IN"] {
            command.env_remove(setting);
        }
        Self { command, input: Vec::new() }
    }

    pub fn arg(mut self, argument: impl AsRef<OsStr>) -> Self {
        self.command.arg(argument);
        self
    }

    pub fn env(mut self, name: &str, value: impl AsRef<OsStr>) -> Self {
        self.command.env(name, value);
        self
    }

    pub fn in_folder(mut self, folder: impl AsRef<Path>) -> Self {
        self.command.current_dir(folder);
        self
    }

    pub fn input(mut self, bytes: impl Into<Vec<u8>>) -> Self {
        self.input = bytes.into();
        self
    }

    pub fn run(mut self) -> Ran {
        let mut child =
            self.command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
        let mut stdin = child.stdin.take().unwrap();
        // The command may well end before it has read everything.
        std::thread::spawn(move || stdin.write_all(&self.input));
        let output = child.wait_with_output().unwrap();
        Ran {
            code: output.status.code(),
            stdout: output.stdout,
            stderr: String::from_utf8_lossy(&output.stderr).into(),
        }
    }

    /// Its standard output if it succeeds, and its standard error if not.
    pub fn attempt(self) -> Result<Vec<u8>, String> {
        let ran = self.run();
        if ran.code == Some(0) { Ok(ran.stdout) } else { Err(format!("exit code {:?}: {}", ran.code, ran.stderr)) }
    }

    #[track_caller]
    pub fn ok(self) -> Vec<u8> {
        let shown = format!("{:?}", self.command);
        match self.attempt() {
            Ok(stdout) => stdout,
            Err(error) => panic!("{shown} failed with {error}"),
        }
    }

    #[track_caller]
    pub fn text(self) -> String {
        String::from_utf8(self.ok()).unwrap()
    }

    #[track_caller]
    pub fn json(self) -> Value {
        serde_json::from_slice(&self.arg("-ojson").ok()).unwrap()
    }

    /// Asserts the exit code, and that the error has each of these words. Gives the error.
    #[track_caller]
    pub fn fails(self, code: i32, words: &[&str]) -> String {
        let ran = self.run();
        assert_eq!(ran.code, Some(code), "{}", ran.stderr);
        assert!(words.iter().all(|word| ran.stderr.contains(word)), "expected {words:?} in: {}", ran.stderr);
        ran.stderr
    }

    /// Starts it with its standard error added to `log`, and pipes for its input and output.
    pub fn start(mut self, log: &Path) -> Running {
        let log = std::fs::File::options().append(true).create(true).open(log).unwrap();
        Running(self.command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(log).spawn().unwrap())
    }
}

impl Running {
    pub fn signal(&self, signal: Signal) {
        kill_process(Pid::from_child(&self.0), signal).unwrap();
    }

    #[track_caller]
    pub fn wait(&mut self) -> ExitStatus {
        eventually("the process ends", || self.0.try_wait().unwrap().ok_or("it runs"))
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}
