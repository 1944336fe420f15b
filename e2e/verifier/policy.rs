//! The policy that is shipped, run with the engine that Trustee runs it with, and called in the same way.

use std::collections::BTreeMap;

use nodeimage_testkit::trustee::{ENROLLED_KEY, ReferenceValues};
use nodeimage_testkit::{corpus, project, sha256};
use serde_json::{Value, json};

fn shipped() -> String {
    std::fs::read_to_string(project("examples/trustee/policy.rego")).unwrap()
}

/// Whether every claim that the policy makes affirms the machine, which a restrictive resource policy demands.
fn affirms(policy: &str, values: &ReferenceValues, evidence: &Value) -> bool {
    let mut engine = regorus::Engine::new();
    engine
        .add_policy("default_cpu.rego".into(), policy.into())
        .unwrap();
    let values = values.clone();
    let query = move |arguments: Vec<regorus::Value>| {
        let value = values
            .get(&**arguments[0].as_string()?)
            .unwrap_or(&Value::Null);
        regorus::Value::from_json_str(&value.to_string())
    };
    engine
        .add_extension("query_reference_value".into(), 1, Box::new(query))
        .unwrap();
    engine.set_input_json(&evidence.to_string()).unwrap();

    let mut rule = |name: &str| json!(engine.eval_rule(format!("data.policy.{name}")).unwrap());
    assert_eq!(rule("extensions"), json!([]));
    let claims = rule("trust_claims");
    ["executables", "hardware", "configuration"]
        .iter()
        .all(|claim| (2..32).contains(&claims[claim].as_i64().unwrap()))
}

pub fn admits(values: &ReferenceValues, evidence: &Value) -> bool {
    affirms(&shipped(), values, evidence)
}

fn named(registers: &BTreeMap<u32, String>) -> Value {
    registers
        .iter()
        .map(|(index, value)| (format!("pcr{index:02}"), value.as_str()))
        .collect()
}

/// The claims that Trustee makes of a quote by the enrolled TPM.
pub fn of_a_tpm(registers: &BTreeMap<u32, String>) -> Value {
    let mut claims = named(registers);
    claims["ak_public"] = json!(ENROLLED_KEY);
    json!({"tpm": claims, "init_data_claims": null})
}

/// One kind of evidence, from a machine whose hardware is in order.
struct Machine {
    variant: &'static str,
    evidence: Value,
    /// Where the evidence has its registers, as a JSON pointer.
    registers: &'static str,
    /// The reference values beside ours.
    hardware: Value,
}

fn plain_tpm(variant: &'static str, registers: &BTreeMap<u32, String>) -> Machine {
    Machine {
        variant,
        evidence: of_a_tpm(registers),
        registers: "/tpm",
        hardware: json!({"trusted_aks": [ENROLLED_KEY]}),
    }
}

fn azure_snp(registers: &BTreeMap<u32, String>) -> Machine {
    let claims = json!({
        "tpm": named(registers), "measurement": "bWVhc3VyZW1lbnQ=",
        "reported_tcb_bootloader": "4", "reported_tcb_microcode": "219", "reported_tcb_snp": "24", "reported_tcb_tee": "0",
        "platform_smt_enabled": "0", "platform_tsme_enabled": "1", "policy_abi_major": "0", "policy_abi_minor": "31",
        "policy_single_socket": "0", "policy_smt_allowed": "1",
    });
    let hardware = json!({
        "measurement": ["bWVhc3VyZW1lbnQ="], "tcb_bootloader": ["4"], "tcb_microcode": ["219"], "tcb_snp": ["24"], "tcb_tee": ["0"],
        "smt_enabled": ["0"], "tsme_enabled": ["1"], "abi_major": ["0"], "abi_minor": ["31"], "single_socket": ["0"], "smt_allowed": ["1"],
    });
    Machine {
        variant: "azure-sev-snp",
        evidence: json!({"az-snp-vtpm": claims}),
        registers: "/az-snp-vtpm/tpm",
        hardware,
    }
}

fn azure_tdx(registers: &BTreeMap<u32, String>) -> Machine {
    let header = json!({"tee_type": "81000000", "vendor_id": "939a7233f79c4ca9940a0db3957f0607"});
    let claims = json!({"tpm": named(registers), "tcb_status": "UpToDate", "quote": {"header": header, "body": {"mr_td": "0a", "xfam": "e7"}}});
    let hardware = json!({"mr_td": ["0a"], "xfam": ["e7"]});
    Machine {
        variant: "azure-tdx",
        evidence: json!({"az-tdx-vtpm": claims}),
        registers: "/az-tdx-vtpm/tpm",
        hardware,
    }
}

impl Machine {
    /// The set of the image that it runs.
    fn set(&self) -> Value {
        let registers = self.evidence.pointer(self.registers).unwrap();
        let pcrs = ["pcr04", "pcr08", "pcr09", "pcr11", "pcr12"]
            .map(|name| (name, registers[name].clone()));
        json!({"attestationVariant": self.variant, "pcrs": Value::from_iter(pcrs)})
    }

    fn values(&self, sets: Value) -> ReferenceValues {
        let mut values: ReferenceValues = serde_json::from_value(self.hardware.clone()).unwrap();
        values.insert("nodeimage".into(), sets);
        values
    }

    fn check(&self) {
        let is_admitted_by = |sets: Value| admits(&self.values(sets), &self.evidence);
        let set_with = |name: &str, value: Value| {
            let mut set = self.set();
            set["pcrs"][name] = value;
            set
        };
        let another = json!(sha256("another image"));
        assert!(
            is_admitted_by(json!([set_with("pcr04", another.clone()), self.set()])),
            "{}",
            self.variant
        );

        let other_variant = if self.variant == "azure-tdx" {
            "azure-sev-snp"
        } else {
            "azure-tdx"
        };
        for (case, sets) in [
            (
                "a mix of two images",
                json!([
                    set_with("pcr04", another.clone()),
                    set_with("pcr09", another)
                ]),
            ),
            (
                "a register that the evidence lacks",
                json!([set_with("pcr99", json!("00"))]),
            ),
            ("a null register", json!([set_with("pcr09", Value::Null)])),
            ("a null value", Value::Null),
            ("no sets", json!([])),
            ("a null set", json!([null])),
            (
                "a set with no registers",
                json!([{"attestationVariant": self.variant, "pcrs": {}}]),
            ),
            (
                "a set with no kernel",
                json!([{"attestationVariant": self.variant, "pcrs": {"pcr11": self.set()["pcrs"]["pcr11"]}}]),
            ),
            (
                "a set for other evidence",
                json!([{"attestationVariant": other_variant, "pcrs": self.set()["pcrs"]}]),
            ),
        ] {
            assert!(!is_admitted_by(sets), "{}: {case}", self.variant);
        }

        let values = self.values(json!([self.set()]));
        for name in ["pcr04", "pcr08", "pcr11"] {
            let mut evidence = self.evidence.clone();
            evidence.pointer_mut(self.registers).unwrap()[name] = Value::Null;
            assert!(
                !admits(&values, &evidence),
                "{}: {name} is null",
                self.variant
            );
            assert!(
                !admits(
                    &self.values(json!([set_with(name, Value::Null)])),
                    &evidence
                ),
                "{}: both are null",
                self.variant
            );
            evidence
                .pointer_mut(self.registers)
                .unwrap()
                .as_object_mut()
                .unwrap()
                .remove(name);
            assert!(
                !admits(&values, &evidence),
                "{}: {name} is missing",
                self.variant
            );
        }
        for name in self.hardware.as_object().unwrap().keys() {
            for wrong in [json!(["another"]), Value::Null] {
                let mut values = values.clone();
                values.insert(name.clone(), wrong);
                assert!(!admits(&values, &self.evidence), "{}: {name}", self.variant);
            }
        }
    }
}

fn some_registers() -> BTreeMap<u32, String> {
    (0..24)
        .map(|index| (index, sha256(index.to_string())))
        .collect()
}

#[test]
fn only_a_whole_set_on_known_hardware_is_admitted() {
    let registers = some_registers();
    for machine in [
        plain_tpm("tpm", &registers),
        plain_tpm("qemu-vtpm", &registers),
        azure_snp(&registers),
        azure_tdx(&registers),
    ] {
        machine.check();
    }
}

#[test]
#[ignore = "needs NODEIMAGE_CORPUS"]
fn the_same_holds_for_the_registers_of_real_machines_on_azure() {
    let registers_in = |file: &str| {
        let evidence: Value = serde_json::from_slice(
            &std::fs::read(corpus(&format!("pools/trustee/{file}"))).unwrap(),
        )
        .unwrap();
        let values: Vec<String> =
            serde_json::from_value(evidence["tpm_quote"]["pcrs"].clone()).unwrap();
        (0..).zip(values).collect()
    };
    azure_snp(&registers_in("az-snp-vtpm-evidence-v2.json")).check();
    azure_tdx(&registers_in("az-tdx-vtpm-evidence-v1.json")).check();
}

#[test]
fn evidence_that_lacks_a_check_of_its_own_is_refused() {
    let registers = some_registers();
    let (tpm, tdx) = (plain_tpm("tpm", &registers), azure_tdx(&registers));
    for (machine, claim) in [
        (&tpm, "/tpm/ak_public"),
        (&tdx, "/az-tdx-vtpm/tcb_status"),
        (&tdx, "/az-tdx-vtpm/quote/header/tee_type"),
        (&tdx, "/az-tdx-vtpm/quote/header/vendor_id"),
    ] {
        let values = machine.values(json!([machine.set()]));
        let mut evidence = machine.evidence.clone();
        *evidence.pointer_mut(claim).unwrap() = json!("another");
        assert!(!admits(&values, &evidence), "{claim}");

        let (parent, name) = claim.rsplit_once('/').unwrap();
        evidence
            .pointer_mut(parent)
            .unwrap()
            .as_object_mut()
            .unwrap()
            .remove(name);
        assert!(!admits(&values, &evidence), "no {claim}");
    }
    for other in [json!({"sample": tpm.evidence["tpm"]}), json!({})] {
        assert!(!admits(&tpm.values(json!([tpm.set()])), &other));
    }
}

#[test]
fn register_8_is_left_out_only_on_request_and_only_for_init_data_that_trustee_has_checked() {
    let machine = azure_snp(&some_registers());
    let values = machine.values(json!([machine.set()]));
    let for_init_data = shipped().replace(
        "guests_have_init_data := false",
        "guests_have_init_data := true",
    );
    let mut evidence = machine.evidence;
    evidence["az-snp-vtpm"]["tpm"]["pcr08"] = json!(sha256("init data"));
    evidence["init_data_claims"] = Value::Null;
    assert!(!affirms(&for_init_data, &values, &evidence));

    evidence["init_data_claims"] = json!({"policy.rego": "package agent_policy"});
    assert!(affirms(&for_init_data, &values, &evidence));
    assert!(!admits(&values, &evidence));
    evidence["az-snp-vtpm"]["tpm"]["pcr09"] = json!(sha256("another initrd"));
    assert!(!affirms(&for_init_data, &values, &evidence));
}
