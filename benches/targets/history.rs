//! `mirror` and `prune` on a long history, against one of a tenth of its length.

use nodeimage_testkit::bucket::with_a_bucket;
use nodeimage_testkit::{Repo, Run, Scratch, Server, nodeimage};

use crate::{median, peak_memory, report, seconds, with_peak_memory};

const MINORS: [usize; 2] = [40, 400];
const PATCHES: usize = 5;
const ROUNDS: usize = 3;

struct Cost {
    seconds: f64,
    requests: usize,
    mebibytes: f64,
}

pub fn growth() {
    let sources = MINORS.map(source_with);
    compare("a folder", &sources, None);
    with_a_bucket(|gateway| {
        let counter = gateway.proxy(|_, pass_on| pass_on());
        compare("a bucket", &sources, Some(&counter));
    });
}

fn source_with(minors: usize) -> Repo {
    let numbers = (0..minors * PATCHES).rev();
    let versions: Vec<_> = numbers
        .map(|number| format!("v2.{}.{}", number / PATCHES, number % PATCHES))
        .collect();
    let versions: Vec<_> = versions.iter().map(String::as_str).collect();
    let source = Repo::with(&versions);
    source.list(&versions);
    source
}

fn compare(place: &str, sources: &[Repo; 2], store: Option<&Server>) {
    let rounds: Vec<_> = (0..ROUNDS)
        .map(|_| {
            sources
                .each_ref()
                .map(|source| mirror_and_prune(source, store))
        })
        .collect();
    for (command, name) in ["mirror into", "prune of"].into_iter().enumerate() {
        let costs = |size: usize| rounds.iter().map(move |round| &round[size][command]);
        let what = format!("Ten times the versions, {name} {place}");

        let [short, long] = [0, 1].map(|size| median(costs(size).map(|cost| cost.seconds)));
        let detail = format!("{long:.2} s against {short:.2} s");
        report(&format!("{what}: time"), long / short, 12.0, &detail);

        let [few, many] = [0, 1].map(|size| median(costs(size).map(|cost| cost.requests as f64)));
        if few > 0.0 {
            report(
                &format!("{what}: requests"),
                many / few,
                12.0,
                &format!("{many} against {few}"),
            );
        }

        let peak = costs(1).map(|cost| cost.mebibytes).fold(0.0, f64::max);
        report(&format!("{what}: peak MiB"), peak, 48.0, "");
    }
}

/// Copies every version, and then removes the older half.
fn mirror_and_prune(source: &Repo, store: Option<&Server>) -> [Cost; 2] {
    let (server, copy, files) = (
        Server::of(&source.root()),
        Scratch::default(),
        Scratch::default(),
    );
    let cost_of = |mut command: Run| {
        if let Some(store) = store {
            command = command.env("AWS_ENDPOINT_URL", &store.url);
        }
        let seconds = seconds(|| drop(with_peak_memory(command, &files).ok()));
        let servers = store.into_iter().chain([&server]);
        Cost {
            seconds,
            requests: servers.map(|server| server.take_requests().len()).sum(),
            mebibytes: peak_memory(&files),
        }
    };
    let half = source
        .run_at(&source.root(), "versions")
        .ok()
        .lines()
        .count()
        / 2;
    let mirror = source
        .run_at(&server.url, "mirror --versions * --to")
        .args([copy.location()]);
    let prune = nodeimage(["prune", "--repository", &copy.location()])
        .words(&format!("--keep {half} --delete"));
    [mirror, prune].map(cost_of)
}
