//! Runs the commands of the tutorials, and holds their output against what the pages show.

use std::time::Duration;

use nodeimage_testkit::cluster::ControlPlane;
use nodeimage_testkit::operator::Operator;
use nodeimage_testkit::playground::{Playground, shell_setup};
use nodeimage_testkit::{Run, Scratch, Server, eventually, project};
use regex_lite::Regex;

pub struct Step {
    command: String,
    output: String,
}

impl Step {
    /// Whether the next line belongs to the command, after a backslash or in a here-document.
    fn is_unfinished(&self) -> bool {
        self.command.ends_with('\\')
            || (self.command.contains("<<END") && !self.command.ends_with("\nEND"))
    }

    /// It changes nothing, and shows what the operator may be about to write.
    fn only_looks(&self) -> bool {
        ["kubectl get", "nodeimage status"]
            .iter()
            .any(|start| self.command.starts_with(start))
    }
}

pub fn steps(page: &str) -> Vec<Step> {
    let mut steps: Vec<Step> = Vec::new();
    for block in page.split("```console\n").skip(1) {
        for line in block.lines().take_while(|line| *line != "```") {
            match (steps.last_mut(), line.strip_prefix("$ ")) {
                (Some(step), _) if step.is_unfinished() => step.command.extend(["\n", line]),
                (_, Some(command)) => steps.push(Step {
                    command: command.into(),
                    output: String::new(),
                }),
                (step, None) => step.unwrap().output.extend([line, "\n"]),
            }
        }
    }
    steps
}

/// Leaves out what differs between runs: ages, ports, the fingerprint of a new key, and the widths of
/// columns.
fn comparable(output: &str) -> String {
    let varying =
        Regex::new(r"(?m)  ([0-9]+[ms])+$|127[.]0[.]0[.]1:[0-9]+|sha256:[0-9a-f]+").unwrap();
    varying
        .replace_all(output, " ")
        .split_whitespace()
        .collect::<Vec<_>>()
        .join(" ")
}

pub fn follow(steps: &[Step], mut setup: String) {
    for step in steps {
        // Each command has a shell of its own, so variables are set again in every later one.
        if step.command.starts_with("export ") {
            setup.extend([&step.command, "\n"]);
        }
        let run = || {
            let script = format!("exec 2>&1\n{setup}{}", step.command);
            let finished = Run::new("bash").args(["-c", &script]).finish();
            let should_succeed = !step.output.contains("error: ");
            if comparable(&finished.stdout) == comparable(&step.output)
                && (finished.code == Some(0)) == should_succeed
            {
                return Ok(());
            }
            Err(format!(
                "$ {}\nThe page shows:\n{}It gave: {finished}",
                step.command, step.output
            ))
        };
        if step.only_looks() {
            eventually("the output that the page shows", run);
        } else {
            run().unwrap_or_else(|difference| panic!("{difference}"));
        }
    }
}

#[test]
fn every_command_of_the_tutorial_prints_what_the_page_shows() {
    let steps = steps(&std::fs::read_to_string(project("docs/tutorial.md")).unwrap());
    assert!(steps.len() > 20);
    let playground = Playground::start();
    let setup = playground.shell_setup();
    let reader = std::thread::spawn(move || follow(&steps, setup));
    while !reader.is_finished() {
        playground.constellation.reconcile();
        std::thread::sleep(Duration::from_millis(200));
    }
    reader.join().unwrap();
}

#[test]
fn the_page_on_packer_leads_to_an_output_in_a_cluster_without_constellation() {
    let page = std::fs::read_to_string(project("docs/packer.md")).unwrap();
    assert!(!page.to_lowercase().contains("constellation"));
    let plane = ControlPlane::default();
    let account = plane.install_chart("install", "--set output.namespaces={default}");
    let _operator = Operator::start(&account, "--output-namespaces default");
    let workspace = Scratch::default();
    let manifest = std::fs::read(project("examples/build/packer-manifest.json")).unwrap();
    workspace.write("packer-manifest.json", manifest);
    let server = Server::of(&workspace.path("site"));
    follow(&steps(&page), shell_setup(&plane, &server, &workspace));

    for look in [
        plane.admin(nodeimage_testkit::nodeimage(["status"])),
        plane.kubectl("get nodeimages,nodeimagerepositories,events --output yaml"),
    ] {
        let shown = look.ok();
        assert!(
            shown.contains("workers") && !shown.contains("Constellation"),
            "{shown}"
        );
    }
}
