//! Follows a boot from one program to the next.

use super::booted::Chain;
use super::firmware::Firmware;
use super::shim::{self, Shim};
use super::stub;
use super::systemd_boot::{self, SystemdBoot};
use crate::boot::circumstances::Circumstances;
use crate::boot::error::{BootError, unsupported};
use crate::boot::esp::FileSystem;
use crate::boot::kernel_image::KernelImage;
use crate::boot::pe::Program;
use crate::boot::prediction::{Event, EventLog, PROGRAMS, Prediction, SECURE_BOOT_STATE};
use crate::boot::reader::Content;
use crate::boot::stub::loader_info;
use crate::boot::system;

const MOST_MARK_BYTES: usize = 4 << 10;

/// How far a boot has come.
struct Progress<'a> {
    circumstances: &'a Circumstances,
    log: EventLog,
    has_shim: bool,
    systemd_boot: Option<SystemdBoot>,
}

/// The program that was started last.
enum Started {
    Shim(Shim),
    SystemdBoot,
    Kernel(Box<KernelImage>),
}

/// `has_further_entries` says whether another partition has entries for systemd-boot.
pub fn from_the_esp(
    esp: &FileSystem,
    has_further_entries: bool,
    circumstances: &Circumstances,
) -> Result<Prediction, BootError> {
    let firmware = Firmware::of(esp)?;
    let mut boot = Progress::new(circumstances);
    let mut path = firmware.loader();
    let mut folders_of_extras = Vec::new();
    loop {
        let started = esp.read(&path, |file| {
            let program = Program::read(file)?;
            program.check_is_for(firmware.architecture)?;
            boot.start(program, file)
        })?;
        match started {
            Started::Shim(shim) => {
                path = shim.second_stage(esp, firmware, circumstances.secure_boot)?;
            }
            Started::SystemdBoot if has_further_entries => {
                return Err(unsupported(
                    "the disk also has an XBOOTLDR partition, which may give systemd-boot a choice of entries",
                ));
            }
            Started::SystemdBoot => {
                let entry = systemd_boot::only_entry(esp, firmware, circumstances.secure_boot)?;
                (path, folders_of_extras) = (entry.path, entry.folders_of_extras);
            }
            Started::Kernel(image) => {
                folders_of_extras.push(format!("{path}.extra.d"));
                stub::check_has_no_extras(esp, &image.stub, &folders_of_extras)?;
                return Ok(boot.finish(*image));
            }
        }
    }
}

/// As if the firmware started this file itself.
pub fn from_a_kernel_image(
    file: &mut dyn Content,
    circumstances: &Circumstances,
) -> Result<Prediction, BootError> {
    let mut boot = Progress::new(circumstances);
    let image = boot.start_kernel(Program::read(file)?, file)?;
    Ok(boot.finish(image))
}

impl<'a> Progress<'a> {
    fn new(circumstances: &'a Circumstances) -> Self {
        let mut log = EventLog::of_the_firmware();
        if circumstances.secure_boot {
            log.leave_out(
                SECURE_BOOT_STATE,
                "it depends on the keys in the firmware's variables",
            );
        }
        Self {
            circumstances,
            log,
            has_shim: false,
            systemd_boot: None,
        }
    }

    /// shim can only be the first program, and each comes once, so a chain has at most three.
    fn start(&mut self, program: Program, file: &mut dyn Content) -> Result<Started, BootError> {
        let loader = match program.section(".sdmagic") {
            Some(mark) => loader_info(&mark.content(file).head(MOST_MARK_BYTES)?),
            None => None,
        };
        let is_first = !self.has_shim && self.systemd_boot.is_none();
        if loader.is_none()
            && is_first
            && let Some(shim) = Shim::identify(file)?
        {
            self.measure_loader("shim", &program, file)?;
            self.has_shim = true;
            return Ok(Started::Shim(shim));
        }
        if let Some(loader) = loader
            && self.systemd_boot.is_none()
            && let Some(menu) = SystemdBoot::identify(&loader)?
        {
            self.measure_loader("systemd-boot", &program, file)?;
            self.systemd_boot = Some(menu);
            return Ok(Started::SystemdBoot);
        }
        Ok(Started::Kernel(self.start_kernel(program, file)?.into()))
    }

    fn measure_loader(
        &mut self,
        name: &str,
        program: &Program,
        file: &mut dyn Content,
    ) -> Result<(), BootError> {
        let digest = program.authenticode_digest(file)?;
        self.log.extend(PROGRAMS, [Event::of_program(digest, name)]);
        Ok(())
    }

    fn start_kernel(
        &mut self,
        program: Program,
        file: &mut dyn Content,
    ) -> Result<KernelImage, BootError> {
        let Circumstances {
            secure_boot,
            phases,
        } = self.circumstances;
        let image = KernelImage::read(program, file)?;
        let chain = Chain {
            has_shim: self.has_shim,
            systemd_boot: self.systemd_boot.as_ref().map(|menu| menu.major),
            stub: image.stub.major(),
            architecture: image.program.architecture,
            secure_boot: *secure_boot,
        };
        chain.check_was_booted()?;
        self.log.cautions.extend(chain.caution());
        if chain.systemd_boot.is_some() {
            systemd_boot::check_is_an_entry(&image, file)?;
        }
        if chain.has_shim && chain.secure_boot {
            shim::check_knows_the_kernel(&image)?;
        }
        if chain.has_shim || chain.systemd_boot.is_some() || chain.secure_boot {
            self.log.leave_out_the_firmwares_registers();
        }

        stub::start(&image, file, chain.secure_boot, &mut self.log)?;
        system::start(&image, file, phases.as_ref(), &mut self.log)?;
        self.log.check_covers_the_boot()?;
        Ok(image)
    }

    fn finish(self, image: KernelImage) -> Prediction {
        let shim = self.has_shim.then(Shim::name);
        Prediction {
            architecture: image.program.architecture,
            loaders: shim
                .into_iter()
                .chain(self.systemd_boot.map(|menu| menu.name))
                .collect(),
            stub: image.stub.to_string(),
            command_line: image.command_line,
            log: self.log,
        }
    }
}
