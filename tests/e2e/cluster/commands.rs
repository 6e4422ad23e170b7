//! Running `tarn` commands against a cluster, as its administrator.

use std::io::Write;
use std::process::{Command, Output, Stdio};

use super::{Cluster, failure, tarn_at};

impl Cluster {
    /// Runs a command whose arguments have no spaces.
    pub fn sh(&self, line: &str) -> String {
        self.run(&Vec::from_iter(line.split(' ')))
    }

    /// The error of a command as for [`Self::sh`], which must fail with this token.
    pub fn refusal(&self, token: &str, line: &str) -> String {
        failure(
            self.command(&Vec::from_iter(line.split(' ')))
                .env("TARN_TOKEN", token)
                .output()
                .unwrap(),
        )
    }

    pub fn command(&self, arguments: &[&str]) -> Command {
        let mut command = tarn_at(&self.binary);
        command
            .args(arguments)
            .env("TARN_CONFIG", self.dir.path().join("client.toml"))
            .current_dir(self.dir.path());
        command
    }

    pub fn run_with_input(&self, arguments: &[&str], input: &[u8]) -> Output {
        let mut command = self.command(arguments);
        let mut child = command
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .stderr(Stdio::piped())
            .spawn()
            .unwrap();
        // A command that is refused does not read.
        child.stdin.take().unwrap().write_all(input).ok();
        child.wait_with_output().unwrap()
    }

    /// The standard output of a command that must succeed in silence.
    pub fn feed(&self, arguments: &[&str], input: impl AsRef<[u8]>) -> String {
        let output = self.run_with_input(arguments, input.as_ref());
        assert!(
            output.status.success() && output.stderr.is_empty(),
            "{arguments:?}: {}",
            String::from_utf8_lossy(&output.stderr)
        );
        String::from_utf8(output.stdout).unwrap()
    }

    pub fn run(&self, arguments: &[&str]) -> String {
        self.feed(arguments, "")
    }

    /// The error of a command that must fail.
    pub fn fail(&self, arguments: &[&str]) -> String {
        failure(self.run_with_input(arguments, b""))
    }

    /// The text of each problem of this `name` in `tarn status`.
    pub fn problems(&self, name: &str) -> Vec<String> {
        let status = self.json(&["status"]);
        let problems = status["problems"].as_array().unwrap().iter();
        let named = problems.filter(|problem| problem["name"] == name);
        Vec::from_iter(named.map(|problem| problem["text"].as_str().unwrap().to_owned()))
    }

    pub fn json(&self, arguments: &[&str]) -> serde_json::Value {
        serde_json::from_str(&self.run(&[arguments, &["--json"]].concat())).unwrap()
    }
}
