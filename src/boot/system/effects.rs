//! Which register each of systemd's units extends, and whether the value can be known.

use super::phases::{self, ENTER_INITRD, Phases};
use super::units::{
    CRYPTTAB, INITRD_PHASE, MACHINE_ID, NV_DONE, OF_THE_HOST, READY_PHASE, SEPARATOR,
    SYSINIT_PHASE, TPM_SETUP, Units,
};
use crate::boot::command_line::{CommandLine, Switch};
use crate::boot::error::{BootError, unsupported};
use crate::boot::kernel_image::KernelImage;
use crate::boot::prediction::{
    EXTENSIONS, Event, EventLog, KERNEL_INPUTS, MACHINE, OVERRIDES, PROGRAMS, SECTIONS,
};
use crate::boot::reader::{Content, sha256};

const SEPARATOR_WORD: &str = "os-separator";
/// Those of the predicted registers that the separator goes into.
const SEPARATED: [u32; 4] = [PROGRAMS, KERNEL_INPUTS, OVERRIDES, EXTENSIONS];
const NAME_THE_PHASES: &str = "--phase says in which phase the machine attests, such as enter-initrd:leave-initrd:sysinit:ready";

const UNSEEN_SYSTEM: &str = "the root file system is not read. If its systemd measures the phases of the boot, as a stock one does, \
    registers 11 and 15 will differ. Name those phases with --phase, such as sysinit:ready, or give --phase : if there are none";

pub fn start(
    image: &KernelImage,
    file: &mut dyn Content,
    phases: Option<&Phases>,
    log: &mut EventLog,
) -> Result<(), BootError> {
    let command_line = &image.command_line;
    // Whoever says that no phase is measured vouches for an initrd that cannot be looked into. No systemd as old as
    // such a stub extends anything else.
    let is_vouched_for = phases.is_some_and(|phases| phases.words().is_empty())
        && !image.stub.starts_the_kernel_itself();
    let units = match Units::read(&mut image.initrd(file)?, command_line) {
        Err(BootError::Unsupported(_)) if is_vouched_for => Units::default(),
        outcome => outcome.map_err(|error| error.within("section .initrd"))?,
    };

    measure_phases(&units, phases, command_line, log)?;
    measure_separator(&units, phases, log);
    if units.starts(NV_DONE) || (units.starts(TPM_SETUP) && units.defines_nv_indexes) {
        log.leave_out(
            KERNEL_INPUTS,
            "systemd extends it with indexes of the machine's own TPM",
        );
    } else if phases.is_some_and(Phases::reach_the_host) && !units.has_systemd() {
        log.leave_out(KERNEL_INPUTS, "systemd extends it from version 259 on, and the initrd does not show which version the system has");
    }
    if may_import_user_data(&units, command_line) {
        log.leave_out(OVERRIDES, "on a cloud, systemd extends it with the user data, unless the command line has systemd.imds.import=0");
    }
    let mut options = command_line.words().chain(units.words_of(CRYPTTAB));
    if options
        .any(|option| option.contains("tpm2-measure-pcr") || option.contains("x-systemd.pcrfs"))
    {
        log.leave_out(
            MACHINE,
            "systemd is told to extend it with a disk's key or identity",
        );
    }
    Ok(())
}

/// An initrd does so by default, and a root file system if it is told to.
fn may_import_user_data(units: &Units, command_line: &CommandLine) -> bool {
    if command_line.switch(&["systemd.imds.import"]) == Switch::On {
        return true;
    }
    let is_off = |key: &str| command_line.switch(&[key, &format!("rd.{key}")]) == Switch::Off;
    units.has_the_metadata_generator() && !is_off("systemd.imds") && !is_off("systemd.imds.import")
}

fn word(text: &str) -> Event {
    Event::new(sha256(text.as_bytes()), format!("\"{text}\""))
}

fn measure_phases(
    units: &Units,
    phases: Option<&Phases>,
    command_line: &CommandLine,
    log: &mut EventLog,
) -> Result<(), BootError> {
    let enabled = [INITRD_PHASE, SYSINIT_PHASE, READY_PHASE]
        .into_iter()
        .find(|unit| units.starts(unit));
    match (phases, enabled) {
        (Some(phases), _) => {
            check_can_be_passed(phases, units)?;
            log.extend(SECTIONS, phases.words().iter().map(|phase| word(phase)));
        }
        (None, Some(unit)) => log.leave_out(
            SECTIONS,
            format!("the initrd has {unit} enabled, so systemd extends it. {NAME_THE_PHASES}"),
        ),
        (None, None) => {
            let has_a_system = units.has_systemd() || command_line.names_a_root();
            if has_a_system && !OF_THE_HOST.iter().all(|unit| units.is_masked(unit)) {
                log.cautions.push(UNSEEN_SYSTEM.into());
            }
        }
    }
    if enabled.is_some()
        || units.starts(MACHINE_ID)
        || phases.is_some_and(|phases| !phases.words().is_empty())
    {
        log.leave_out(
            MACHINE,
            "systemd extends it with the machine's ID and disks",
        );
    }
    Ok(())
}

/// A machine passes the phases whose units run, and skips none of them.
fn check_can_be_passed(phases: &Phases, units: &Units) -> Result<(), BootError> {
    let may_run = |unit: &str| {
        if unit == INITRD_PHASE {
            units.starts(unit)
        } else {
            !units.is_masked_by_the_command_line(unit)
        }
    };
    let possible: Vec<_> = phases::ALL
        .iter()
        .filter(|(_, unit)| may_run(unit))
        .map(|(word, _)| *word)
        .collect();
    if possible.starts_with(phases.words()) {
        return Ok(());
    }
    Err(unsupported(format!(
        "by the units that its initrd and its command line enable, its phases can only be a start of \"{}\"",
        possible.join(":")
    )))
}

/// The separator runs under the same conditions as the first phase, so it has run if that has.
fn measure_separator(units: &Units, phases: Option<&Phases>, log: &mut EventLog) {
    if !units.starts(SEPARATOR) {
        return;
    }
    log.leave_out_the_firmwares_registers();
    let words = units.words_of(SEPARATOR);
    let names = |register: &u32| words.contains(&format!("--pcr={register}").as_str());
    let is_known = words.contains(&SEPARATOR_WORD)
        && SEPARATED.iter().all(names)
        && ![8, SECTIONS].iter().any(names);
    let has_run = phases.is_some_and(|phases| phases.words().contains(&ENTER_INITRD));

    for register in SEPARATED {
        if !is_known {
            log.leave_out(
                register,
                format!("the initrd starts a {SEPARATOR} that is not known"),
            );
        } else if has_run {
            log.extend(register, [word(SEPARATOR_WORD)]);
        } else {
            log.leave_out(
                register,
                format!("the initrd starts {SEPARATOR}, which extends it. A --phase that begins with enter-initrd says that this has run"),
            );
        }
    }
}
