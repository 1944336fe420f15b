//! Resolves an image by its name.

use futures::future::join;

use super::disk::find_disk;
use super::outcome::Parts;
use super::request::Request;
use super::{Pipeline, Resolution};
use crate::api::{Failure, Reason};
use crate::image::marketplace;
use crate::image::name::ImageName;
use crate::oci::url::OciUrl;

impl Pipeline<'_> {
    pub(super) async fn named(
        self,
        name: &ImageName,
        request: &Request,
    ) -> Result<Resolution, Failure> {
        self.repository.policy.revocations.check(name)?;
        let target = &request.target;
        let csp = target.platform.csp;
        let region = target.region.as_deref();
        let tables_are_signed = self.repository.policy.table_signers.is_some();
        let (table, measurements) = join(
            self.table(name, request.table.as_ref(), tables_are_signed),
            self.measurements(name, csp),
        )
        .await;

        let table = table?;
        let measurements = match measurements {
            Ok(located) => {
                self.verify_measurements(&located, Some(name), request.required_intent)
                    .await?
            }
            Err(failure) => {
                // A v1 image has no measurements file for a cloud that it lacks; its table says
                // what it does have.
                if failure.reason == Reason::ImageNotFound {
                    let table = self.verify_table(&table, name).await?;
                    let platform = target
                        .platform
                        .among(table.table().platforms(), &target.architecture)?;
                    table.table().select(platform, region)?;
                }
                return Err(failure);
            }
        };
        let table = self.verify_table(&table, name).await?;
        // The table may be unsigned, and must not settle a choice by leaving an architecture out.
        let listed = table
            .table()
            .platforms()
            .chain(measurements.document().platforms());
        let platform = target.platform.among(listed, &target.architecture)?;
        let entry = table.table().select(platform, region)?;

        let mut reference = if target.marketplace {
            marketplace::reference(name, csp, &entry.reference)?
        } else {
            entry.reference.clone()
        };
        let mut disk = None;
        if OciUrl::is_meant(&reference) {
            let url = reference.parse().map_err(|error| {
                Reason::MalformedDocument.because(format!("the lookup table: {error}"))
            })?;
            let found = Box::pin(find_disk(
                &self.registry(&url, request)?,
                &url,
                target.into(),
            ))
            .await?;
            reference = found.url.to_string();
            disk = Some(found);
        }
        let metadata = entry.metadata.clone();
        self.conclude(
            request,
            Parts {
                platform,
                measurements: Some(&measurements),
                table: Some(&table),
                reference,
                disk: disk.as_ref(),
                metadata,
            },
        )
    }
}
