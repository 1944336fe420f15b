//! Reads Kubernetes manifests as `kubectl apply -f` would, and keeps what concerns images.

mod admission;
mod kustomization;
mod object_meta;
mod rules;

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use serde::de::DeserializeOwned;
use serde_json::Value;

use self::admission::Violation;
use self::kustomization::Kustomization;
use crate::api::{
    Failure, NodeImagePoolSpec, NodeImageRepositorySpec, NodeImageRolloutSpec, NodeImageSpec,
    NodeImageVerifierSpec, Reason,
};
use crate::format::document::{self, Fields};
use crate::format::text::{self, listed, quoted};
use crate::format::yaml::Typing;
use crate::resolve::{Data, DataKind, Objects, Unreadable};
use crate::source::file;
use crate::trust::pem;

const GROUP: &str = "nodeimage.dev";
const API_VERSION: &str = "nodeimage.dev/v1alpha1";
const KINDS: [&str; 5] = [
    "NodeImage",
    "NodeImageRepository",
    "NodeImageRollout",
    "NodeImagePool",
    "NodeImageVerifier",
];
const EXTENSIONS: [&str; 3] = ["yaml", "yml", "json"];
/// A whole cluster's manifests may come as one stream.
const MOST_BYTES: usize = 64 << 20;

#[derive(Default)]
pub struct Manifests {
    pub images: BTreeMap<String, NodeImageSpec>,
    pub repositories: BTreeMap<String, NodeImageRepositorySpec>,
    pub rollouts: BTreeMap<String, NodeImageRolloutSpec>,
    pub pools: BTreeMap<String, NodeImagePoolSpec>,
    pub verifiers: BTreeMap<String, NodeImageVerifierSpec>,
    pub objects: Objects,
    /// Why a kustomization may deploy something else than these objects.
    pub doubt: Option<Failure>,
    /// Why the API server would refuse an object, by its kind and name. Its spec could still be read.
    refusals: BTreeMap<(String, String), Failure>,
}

/// How a file came to be read.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Origin {
    Named,
    InAFolder,
}

struct Reader<'a> {
    manifests: Manifests,
    /// If given, Secrets and ConfigMaps of other namespaces are left out.
    namespace: Option<&'a str>,
    /// Secrets and ConfigMaps of one name that differ, so that none of them is used.
    ambiguous: Vec<(DataKind, String)>,
    warn: &'a dyn Fn(&str),
}

fn invalid(message: impl AsRef<str>) -> Failure {
    Reason::InvalidSpec.because(message)
}

impl Manifests {
    pub fn read(
        paths: &[PathBuf],
        namespace: Option<&str>,
        warn: impl Fn(&str),
    ) -> Result<Self, Failure> {
        let mut reader = Reader {
            manifests: Self::default(),
            namespace,
            ambiguous: Vec::new(),
            warn: &warn,
        };
        match reader.read_all(paths) {
            Ok(()) => Ok(reader.finish()),
            // A patch that is misread as an object fails in ways that hide the cause.
            Err(failure) => Err(reader.manifests.doubt.unwrap_or(failure)),
        }
    }

    /// Fails if the API server would refuse this object.
    pub fn check_admitted(&self, kind: &str, name: &str) -> Result<(), Failure> {
        match self.refusals.get(&(kind.into(), name.into())) {
            Some(refusal) => Err(refusal.clone()),
            None => Ok(()),
        }
    }
}

impl Reader<'_> {
    fn read_all(&mut self, paths: &[PathBuf]) -> Result<(), Failure> {
        let mut files = Vec::new();
        for path in paths {
            if path.is_dir() {
                let mut found = file::walk(path)?;
                found.retain(|path| has_their_extension(path) || kustomization::is_one(path));
                files.extend(found.into_iter().map(|path| (path, Origin::InAFolder)));
            } else {
                files.push((path.clone(), Origin::Named));
            }
        }
        let (kustomizations, files): (Vec<_>, Vec<_>) = files
            .into_iter()
            .partition(|(path, _)| kustomization::is_one(path));

        for (path, origin) in &kustomizations {
            // Each file belongs to the nearest kustomization above it.
            let is_nearest = |file: &Path| {
                let all = kustomizations.iter().map(|(path, _)| file::folder_of(path));
                all.filter(|folder| file.starts_with(folder) || *folder == file::folder_of(file))
                    .max()
                    == Some(file::folder_of(path))
            };
            let below = files.iter().map(|(file, _)| file.clone());
            let ours: Vec<_> = below
                .filter(|file| is_nearest(file) && holds_ours(file))
                .collect();
            match Kustomization::read(path) {
                Ok(kustomization) => self.follow(&kustomization, &ours)?,
                Err(failure) if *origin == Origin::Named || !ours.is_empty() => {
                    return Err(failure);
                }
                Err(failure) => (self.warn)(&format!("passed over: {}", failure.message)),
            }
        }
        files
            .iter()
            .try_for_each(|(path, origin)| self.read_file(path, *origin))
    }

    /// Reads the resources of a kustomization that concerns our objects, also those in other folders.
    /// `ours` are the files in and below its own folder that hold such objects.
    fn follow(&mut self, kustomization: &Kustomization, ours: &[PathBuf]) -> Result<(), Failure> {
        if ours.is_empty() && !kustomization.files.iter().any(|path| holds_ours(path)) {
            return Ok(());
        }
        if let Err(doubt) = kustomization.check_deploys(ours) {
            self.manifests.doubt.get_or_insert(doubt);
            return Ok(());
        }
        // Flux may deploy a folder below it separately.
        for path in ours.iter().filter(|path| !kustomization.lists(path)) {
            (self.warn)(&format!(
                "the kustomization above {} does not list it",
                path.display()
            ));
        }
        let mut files = kustomization.files.iter();
        files.try_for_each(|path| self.read_file(path, Origin::InAFolder))
    }

    fn read_file(&mut self, path: &Path, origin: Origin) -> Result<(), Failure> {
        let bytes = file::read(path, MOST_BYTES)?;
        let documents = match document::parse_all(&bytes, Typing::Kubectl) {
            Ok(documents) => documents,
            // A folder may hold other people's templates, which are no YAML and none of our
            // business.
            Err(error) if origin == Origin::InAFolder && !mentions_our_group(&bytes) => {
                (self.warn)(&format!("{} is passed over: {error}", path.display()));
                return Ok(());
            }
            Err(error) if is_a_template(&bytes) => {
                let advice = "it is a template, and must be rendered first, as with helm template";
                return Err(Failure::from(error).within(format!("{}: {advice}", path.display())));
            }
            Err(error) => return Err(Failure::from(error).within(path.display())),
        };
        for document in &documents {
            self.add(document)
                .map_err(|failure| failure.within(path.display()))?;
        }
        Ok(())
    }

    fn add(&mut self, object: &Value) -> Result<(), Failure> {
        let Ok(fields) = Fields::of(object) else {
            return Ok(());
        };
        let api_version = fields.text("apiVersion").ok().flatten().unwrap_or_default();
        let kind = fields.text("kind").ok().flatten().unwrap_or_default();
        if kind.ends_with("List")
            && let Some(items) = object["items"].as_array()
        {
            for mut item in items.iter().cloned() {
                // As for kubectl, the items of a list such as NodeImageList need not repeat their kind.
                if item.is_object()
                    && item.get("kind").is_none()
                    && item.get("apiVersion").is_none()
                {
                    item["apiVersion"] = api_version.into();
                    item["kind"] = kind.trim_end_matches("List").into();
                }
                self.add(&item)?;
            }
            return Ok(());
        }
        match (api_version, kind) {
            (API_VERSION, _) if KINDS.contains(&kind) => self.add_ours(kind, object.clone())?,
            ("v1", "Secret") | (_, "SealedSecret" | "ExternalSecret") => {
                self.add_data(DataKind::Secret, object);
            }
            ("v1", "ConfigMap") => self.add_data(DataKind::ConfigMap, object),
            (_, "Kustomization") if patches_ours(object) => (self.warn)(&format!(
                "the Kustomization {} has patches, which are not applied here. Pipe in the output of flux build kustomization",
                quoted(object["metadata"]["name"].as_str().unwrap_or_default())
            )),
            _ if is_meant_as_ours(api_version, kind) => {
                return Err(invalid(format!(
                    "there is no kind {} in {}; {API_VERSION} has {}",
                    quoted(kind),
                    quoted(api_version),
                    listed(KINDS)
                )));
            }
            _ => {}
        }
        Ok(())
    }

    fn add_ours(&mut self, kind: &str, mut object: Value) -> Result<(), Failure> {
        let violations = admission::violations(kind, &object);
        admission::normalize(&mut object);
        let name = object["metadata"]["name"].as_str().unwrap_or_default();
        let place = format!("{kind} {}", quoted(name));
        if object["apiVersion"] != API_VERSION || object["kind"] != kind {
            return Err(invalid(format!(
                "{place}: write apiVersion and kind exactly so, with no spaces around their values"
            )));
        }
        // No command may act on an object of which a part was passed over.
        if violations.iter().any(Violation::hides_the_meaning) {
            return Err(refusal(Reason::InvalidSpec, &violations).within(place));
        }

        let manifests = &mut self.manifests;
        let inserted = match kind {
            "NodeImage" => insert(&mut manifests.images, name, &object["spec"]),
            "NodeImageRepository" => insert(&mut manifests.repositories, name, &object["spec"]),
            "NodeImagePool" => insert(&mut manifests.pools, name, &object["spec"]),
            "NodeImageVerifier" => insert(&mut manifests.verifiers, name, &object["spec"]),
            _ => insert(&mut manifests.rollouts, name, &object["spec"]),
        };
        match inserted {
            Ok(()) => {}
            Err(NotInserted::Unreadable) => {
                return Err(refusal(Reason::InvalidSpec, &violations).within(place));
            }
            Err(NotInserted::Contradicted) => {
                return Err(invalid(format!(
                    "{place} is defined twice, in different ways"
                )));
            }
        }
        if let Some(first) = violations.first() {
            let reason = match (kind, first.path.as_str()) {
                ("NodeImageRepository", _) => Reason::InvalidRepository,
                (_, "spec.image") => Reason::InvalidImageName,
                _ => Reason::InvalidSpec,
            };
            let key = (kind.into(), name.into());
            manifests.refusals.insert(key, refusal(reason, &violations));
        }
        Ok(())
    }

    fn add_data(&mut self, kind: DataKind, object: &Value) {
        let metadata = &object["metadata"];
        if let (Some(wanted), Some(found)) = (self.namespace, metadata["namespace"].as_str())
            && wanted != found
        {
            return;
        }
        let name = metadata["name"].as_str().unwrap_or_default();
        let data = match data_of(kind, object) {
            Ok(data) => data,
            Err(why) => {
                self.manifests
                    .objects
                    .unreadable
                    .insert((kind, name.into()), why);
                return;
            }
        };
        let earlier = self
            .manifests
            .objects
            .of_kind_mut(kind)
            .insert(name.into(), data.clone());
        if earlier.is_some_and(|earlier| earlier != data) {
            self.ambiguous.push((kind, name.into()));
        }
    }

    fn finish(mut self) -> Manifests {
        self.manifests.objects.are_from_manifests = true;
        for (kind, name) in self.ambiguous {
            if self
                .manifests
                .objects
                .of_kind_mut(kind)
                .remove(&name)
                .is_some()
            {
                (self.warn)(&format!(
                    "several Secrets or ConfigMaps are named {}, so none is used; choose with --namespace",
                    quoted(&name)
                ));
            }
        }
        self.manifests
    }
}

pub fn has_their_extension(path: &Path) -> bool {
    let extension = path.extension().unwrap_or_default();
    EXTENSIONS
        .iter()
        .any(|known| extension.eq_ignore_ascii_case(known))
}

/// A pipe can be read only once, and so is not looked into.
fn holds_ours(path: &Path) -> bool {
    if !path.is_file() {
        return false;
    }
    let bytes = file::read(path, MOST_BYTES).unwrap_or_default();
    if !mentions_our_group(&bytes) {
        return false;
    }
    let documents = document::parse_all(&bytes, Typing::Kubectl).unwrap_or_default();
    documents.iter().any(|document| {
        let items = document["items"].as_array().into_iter().flatten();
        items
            .chain([document])
            .any(|object| object["apiVersion"] == API_VERSION)
    })
}

/// Flux's own Kustomization can patch objects too.
fn patches_ours(object: &Value) -> bool {
    object["spec"]["patches"].to_string().contains("NodeImage")
}

fn is_a_template(file: &[u8]) -> bool {
    text::decode(file).is_ok_and(|text| text.contains("{{") || text.contains("{%"))
}

fn mentions_our_group(file: &[u8]) -> bool {
    match text::decode(file) {
        Ok(text) => text.contains(GROUP),
        Err(_) => String::from_utf8_lossy(file).contains(GROUP),
    }
}

/// A value that is given as text wins over one in base64.
fn data_of(kind: DataKind, object: &Value) -> Result<Data, Unreadable> {
    if object.get("sops").is_some() {
        return Err(Unreadable::Sops);
    }
    if let Some(maker @ ("SealedSecret" | "ExternalSecret")) = object["kind"].as_str() {
        return Err(Unreadable::MadeInTheCluster(maker.into()));
    }
    let (base64_field, text_field) = match kind {
        DataKind::Secret => ("data", "stringData"),
        DataKind::ConfigMap => ("binaryData", "data"),
    };
    let mut data = Data::new();
    for (key, value) in object[base64_field].as_object().into_iter().flatten() {
        let key = key.clone();
        let Some(bytes) = pem::base64(value.as_str().unwrap_or_default()) else {
            return Err(Unreadable::NotBase64 { key, text_field });
        };
        data.insert(key, bytes);
    }
    for (key, value) in object[text_field].as_object().into_iter().flatten() {
        if let Some(text) = value.as_str() {
            data.insert(key.clone(), text.into());
        }
    }
    Ok(data)
}

/// Whether an object that is none of ours is most likely one of ours with a typing mistake.
fn is_meant_as_ours(api_version: &str, kind: &str) -> bool {
    if api_version.to_ascii_lowercase().starts_with(GROUP) {
        return true;
    }
    // Constellation once had a NodeImage of its own.
    let has_our_kind = KINDS.iter().any(|ours| ours.eq_ignore_ascii_case(kind));
    has_our_kind && !api_version.contains("edgeless.systems") && looks_misspelled(api_version)
}

/// Other projects may have a kind of the same name, but not in a group that is absent or nearly
/// ours.
fn looks_misspelled(api_version: &str) -> bool {
    !api_version.contains('/')
        || api_version
            .to_ascii_lowercase()
            .replace(['-', '_'], "")
            .starts_with("nodeimage")
}

fn refusal(reason: Reason, violations: &[Violation]) -> Failure {
    let violations: Vec<_> = violations.iter().map(ToString::to_string).collect();
    reason.because(format!(
        "the API server would refuse it: {}",
        violations.join("; ")
    ))
}

enum NotInserted {
    /// Only a spec that breaks its schema can be.
    Unreadable,
    Contradicted,
}

/// Adds a spec under its object's name. It may be repeated, but not contradicted.
fn insert<Spec: DeserializeOwned + PartialEq>(
    specs: &mut BTreeMap<String, Spec>,
    name: &str,
    spec: &Value,
) -> Result<(), NotInserted> {
    let spec = Spec::deserialize(spec).map_err(|_| NotInserted::Unreadable)?;
    if specs.get(name).is_some_and(|other| *other != spec) {
        return Err(NotInserted::Contradicted);
    }
    specs.insert(name.into(), spec);
    Ok(())
}
