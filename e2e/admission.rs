//! `resolve -f` and a real API server must agree on which manifests are well formed.
//!
//! Each manifest is a full object with one place changed. `NODEIMAGE_SEED` picks other samples, and
//! `NODEIMAGE_SAMPLES` says how many.

use nodeimage_testkit::cluster::{ControlPlane, object};
use nodeimage_testkit::{Scratch, nodeimage};
use serde_json::{Value, json};

use crate::schema::plane_with_crds;

/// It stands in an object until the YAML text is put in its place.
const HOLE: &str = "the-hole";

/// YAML that is tried at every place.
const ANYWHERE: &[&str] = &[
    "~",
    "''",
    "' '",
    "n",
    "Yes",
    "nO",
    "'true'",
    "0",
    "-1",
    "010",
    "0x1F",
    "1_0",
    "4.0",
    "4.5",
    "1e3",
    "1e30",
    "2026-01-01",
    "22:00",
    "a",
    "A",
    "' a '",
    "a/b",
    "-a",
    "é",
    "[]",
    "[a]",
    "[~]",
    "[{}]",
    "{}",
    "{a: b}",
    "{a: ~}",
];

/// YAML that is near the edge of what some field accepts.
const AT_A_FIELD: &[(&str, &[&str])] = &[
    (
        "interval",
        &[
            "1w", "2 days", "1h 30m", "1.5d", "30m1h", "1M", "0s", "0.0h1ms", ".5h", "' 1H '", "90",
        ],
    ),
    ("target", &["{other: ~}", "{csp: ~}"]),
    ("track", &["~"]),
    ("minimumAge", &["0s", "1mo", "PT1H"]),
    (
        "image",
        &[
            "2.24",
            "V2.24.0",
            "v2.24.0+a",
            "\"v2.24.0\\u200b\"",
            "\"v2.24.0\\u00a0\"",
            "oci://localhost/os",
            "oci://os",
        ],
    ),
    ("csp", &["AWS", "gcp", "ibm", "stackit"]),
    (
        "labels",
        &[
            "{branch: feature/x}",
            "{a/b/c: d}",
            "{Example.com/a: b}",
            "{example.com/a: ''}",
            "{a: 1}",
            "{n: a}",
        ],
    ),
    (
        "annotations",
        &["{Example.com/a: 'b c'}", "{'a b': c}", "{a: true}"],
    ),
    ("finalizers", &["[orphan, foregroundDeletion]", "['a b']"]),
    ("measurements", &["{x: {expected: a}}", "{0x4: ~}"]),
    (
        "url",
        &[
            "HTTP://LOCALHOST:1",
            "http://127.0.0.1.invalid",
            "http://127.0.0.1:1/?a",
            "ftp://localhost",
            "http://a:b@localhost",
        ],
    ),
    ("defaultSigningIntent", &["' RELEASE '", "other"]),
    ("preset", &["Constellation", "constellation", "~"]),
    ("allow", &["Patch", "patch"]),
    (
        "keepRegisters",
        &["[999999999]", "[1000000000]", "[4.0, 0o7]", "['4']"],
    ),
    ("days", &["[SATURDAY]", "[Sa]", "[Mon, Mon]"]),
    ("endTime", &["24:00", "24:01", "4:00"]),
    (
        "status",
        &["{observedGeneration: a}", "{conditions: [{other: a}]}"],
    ),
];

/// Objects with nearly every field. No key is usable, so `resolve` contacts no server.
fn full_objects() -> Vec<Value> {
    let key = json!({"secretRef": {"name": "a", "key": "b"}});
    let keyless = json!({"identity": {"issuer": "a", "subjectPattern": "b"}});
    let specs = [
        (
            "NodeImage",
            json!({
                "image": "v2.24.0",
                "repositoryRef": {"name": "a"},
                "target": {
                    "csp": "aws", "region": "eu-west-1", "attestationVariant": "aws-sev-snp", "marketplace": false,
                    "architecture": "amd64", "diskFormat": "raw",
                },
                "measurements": {"4": {"expected": "a".repeat(64), "warnOnly": false}},
                "signingIntent": "a",
                "parentRefs": [{"name": "a"}],
                "pullSecretRef": {"name": "a"},
                "interval": "1h",
                "suspend": false,
                "output": {"namespace": "a", "name": "a", "prefix": "A_"},
            }),
        ),
        (
            "NodeImage",
            json!({"track": {"versions": "~2.24", "ref": "main", "stream": "nightly", "minimumAge": "1h"}}),
        ),
        (
            "NodeImageRepository",
            json!({
                "preset": "Constellation",
                "url": "http://127.0.0.1:1",
                "insecure": false,
                "timeout": "1s",
                "signingIntents": [{"name": "release", "keys": [key, keyless], "deprecatedKeys": [{"pem": "a"}]}],
                "defaultSigningIntent": "release",
                "transparencyLog": {"required": true, "url": "http://127.0.0.1:1", "trustedRootRef": {"name": "a"}},
                "revokedImages": [{"image": "v2.24.0", "reason": "a"}],
            }),
        ),
        (
            "NodeImageRepository",
            json!({
                "url": "s3://images", "endpoint": "http://127.0.0.1:1", "region": "a", "workloadIdentity": false,
                "signingIntents": [{"name": "a", "keys": [key]}, {"name": "b", "keys": []}],
            }),
        ),
        (
            "NodeImageRollout",
            json!({
                "nodeImageRef": {"name": "a"},
                "minimumIntent": "a",
                "allow": "Minor",
                "keepRegisters": [4],
                "force": {"from": "v2.24.1", "to": "v2.24.0"},
                "windows": [{"days": ["Sat"], "startTime": "22:00", "endTime": "04:00", "timeZone": "UTC"}],
                "progressDeadline": "1h",
            }),
        ),
        (
            "NodeImagePool",
            json!({
                "nodeImageRef": {"name": "a"},
                "clusterAPI": {"namespace": "a", "machineDeployment": "a"},
                "mode": "Apply",
                "after": {"poolRef": {"name": "a"}, "soak": "1h"},
                "verifierRefs": [{"name": "a"}],
            }),
        ),
        (
            "NodeImageVerifier",
            json!({
                "trustee": {"namespace": "a", "configMap": "a", "name": "a", "deployment": "a", "settle": "1m"},
                "nodeImageRefs": [{"name": "a"}],
                "releasedPools": [{"name": "a"}],
            }),
        ),
    ];
    let mut objects = specs.map(|(kind, spec)| object(kind, "cluster", spec));
    objects[1]["status"] = json!({"observedGeneration": 1});
    objects[1]["metadata"] = json!({
        "name": "a",
        "labels": {"a": "b"},
        "annotations": {"a": "b"},
        "finalizers": ["example.com/a"],
        "ownerReferences": [{"apiVersion": "v1", "kind": "Node", "name": "a", "uid": "b"}],
    });
    objects.into()
}

/// The JSON pointer of every value inside this one.
fn places(value: &Value, pointer: &str) -> Vec<String> {
    let inner: Vec<_> = match value {
        Value::Object(fields) => fields
            .iter()
            .map(|(name, field)| (name.clone(), field))
            .collect(),
        Value::Array(items) => items
            .iter()
            .enumerate()
            .map(|(index, item)| (index.to_string(), item))
            .collect(),
        _ => Vec::new(),
    };
    let mut all = Vec::new();
    for (name, value) in inner {
        let pointer = format!("{pointer}/{name}");
        all.extend(places(value, &pointer));
        all.push(pointer);
    }
    all
}

/// The value made larger, up to and past each limit that some field has.
fn grown(value: &Value) -> Vec<String> {
    match value {
        Value::String(_) => [63, 64, 253, 254, 1025]
            .map(|length| "a".repeat(length))
            .into(),
        Value::Array(items) if !items.is_empty() => [2, 8, 16, 17, 33, 65]
            .map(|count| json!(vec![&items[0]; count]).to_string())
            .into(),
        Value::Object(_) => {
            let mut with_another = value.clone();
            with_another["other"] = json!("a");
            vec![with_another.to_string()]
        }
        _ => Vec::new(),
    }
}

fn number_in(variable: &str, default: usize) -> usize {
    std::env::var(variable).map_or(default, |number| number.parse().unwrap())
}

fn manifests() -> Vec<String> {
    let mut chosen = Vec::new();
    let mut generated = Vec::new();
    for object in full_objects() {
        chosen.push(object.to_string());
        for pointer in places(&object, "") {
            if ["/apiVersion", "/kind"].contains(&pointer.as_str()) {
                continue;
            }
            let with = |yaml: &str| {
                let mut changed = object.clone();
                *changed.pointer_mut(&pointer).unwrap() = json!(HOLE);
                // The comment keeps kubectl from reading it as JSON.
                format!("# {pointer}\n{changed:#}").replace(&format!("\"{HOLE}\""), yaml)
            };
            generated.extend(ANYWHERE.iter().map(|yaml| with(yaml)));
            generated.extend(
                grown(object.pointer(&pointer).unwrap())
                    .iter()
                    .map(|yaml| with(yaml)),
            );
            for (field, values) in AT_A_FIELD {
                if pointer.ends_with(&format!("/{field}")) {
                    chosen.extend(values.iter().map(|yaml| with(yaml)));
                }
            }
        }
    }
    fastrand::Rng::with_seed(number_in("NODEIMAGE_SEED", 1) as u64).shuffle(&mut generated);
    generated.truncate(number_in("NODEIMAGE_SAMPLES", 200));
    [chosen, generated].concat()
}

fn verdicts(plane: &ControlPlane, manifest: &str) -> Result<bool, String> {
    let files = Scratch::default();
    let path = files.write("object.yaml", manifest);
    // Unlike `apply`, this sends the object as it is written.
    let server = plane
        .kubectl("create --dry-run=server --validate=strict -f")
        .args([&path])
        .finish();
    let ours = nodeimage(["resolve", "-f", &path]).finish();
    let is_admitted = server.code == Some(0);
    let signs = ["the API server would refuse it", "kubectl cannot read"];
    if is_admitted == signs.iter().any(|sign| ours.stderr.contains(sign)) {
        return Err(format!(
            "{}\nkubectl: {}nodeimage: {}",
            manifest.replace(['\n', ' '], ""),
            server.stderr,
            ours.stderr
        ));
    }
    Ok(is_admitted)
}

#[test]
fn the_check_before_a_merge_refuses_exactly_what_the_api_server_does() {
    let plane = plane_with_crds();
    let verdicts: Vec<_> = manifests()
        .iter()
        .map(|manifest| verdicts(&plane, manifest))
        .collect();
    let disagreements: Vec<_> = verdicts
        .iter()
        .filter_map(|verdict| verdict.clone().err())
        .collect();
    assert!(disagreements.is_empty(), "{}", disagreements.join("\n"));
    for verdict in [true, false] {
        let count = verdicts
            .iter()
            .filter(|found| **found == Ok(verdict))
            .count();
        assert!(
            count > 30,
            "only {count} manifests have the verdict {verdict}"
        );
    }
}
