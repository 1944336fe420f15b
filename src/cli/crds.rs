//! `nodeimage crds`.

use std::path::{Path, PathBuf};

use super::output;
use crate::api::{Failure, crds};
use crate::publish::store::pretty;
use crate::source::file;

#[derive(clap::Args)]
pub struct Args {
    /// Write one YAML file for each kind into this folder
    #[arg(long, value_name = "DIR")]
    output_dir: Option<PathBuf>,
    /// Write JSON schemas for editors and kubeconform into this folder
    #[arg(long, value_name = "DIR")]
    json_schema: Option<PathBuf>,
}

fn write(folder: &Path, name: &str, content: &[u8]) -> Result<(), Failure> {
    std::fs::create_dir_all(folder).map_err(|error| Failure::file(folder, error))?;
    file::replace(&folder.join(name), content)
}

pub fn run(args: &Args) -> Result<(), Failure> {
    let Args {
        output_dir,
        json_schema,
    } = args;
    for definition in crds::definitions() {
        let yaml = output::yaml(&definition)?;
        let name = |form: &str| {
            definition["spec"]["names"][form]
                .as_str()
                .unwrap_or_default()
        };
        if let Some(folder) = output_dir {
            write(folder, &format!("{}.yaml", name("plural")), yaml.as_bytes())?;
        }
        if let Some(folder) = json_schema {
            write(
                folder,
                &format!("{}_v1alpha1.json", name("singular")),
                &pretty(&crds::json_schema(&definition)),
            )?;
        }
        if output_dir.is_none() && json_schema.is_none() {
            output::print(&format!("---\n{}", yaml.trim_end()))?;
        }
    }
    Ok(())
}
