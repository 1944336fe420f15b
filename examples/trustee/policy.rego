# An attestation policy for Trustee, to go with a NodeImageVerifier. docs/trustee.md explains it.
#
# A machine's software is recognised only if every register of one set is as that set says. Registers of two images
# cannot be mixed, and a set counts only for its own kind of evidence. Any other kind of evidence is refused.
package policy

import rego.v1

# The verifier's spec.trustee.name.
value_name := "nodeimage"

# Set this to true if guests are started with init data, whose digest replaces the image's register 8. Trustee holds
# the init data against that register, but accepts any. Your resource policy must then say which init data gets a secret.
guests_have_init_data := false

# The reference value of this name, if it is a list.
list_of(name) := value if {
	value := query_reference_value(name)
	is_array(value)
} else := []

# The registers of the evidence, by the variant of the sets that may match them.
registers["tpm"] := input.tpm

registers["qemu-vtpm"] := input.tpm

registers["azure-sev-snp"] := input["az-snp-vtpm"].tpm

registers["azure-tdx"] := input["az-tdx-vtpm"].tpm

# Trustee fills these claims in only from init data that it has checked.
left_to_init_data contains "pcr08" if {
	guests_have_init_data
	is_object(input.init_data_claims)
}

# Without this, a set with no registers would match every machine. Any kernel that boots could fill register 11 by
# itself, so that counts only with register 7, which has the keys of Secure Boot.
covers_a_kernel(pcrs) if is_string(pcrs.pcr04)

covers_a_kernel(pcrs) if {
	is_string(pcrs.pcr07)
	is_string(pcrs.pcr11)
}

holds(reported, name, expected) if {
	is_string(expected)
	reported[name] == expected
}

holds(_, name, _) if name in left_to_init_data

runs_an_allowed_image if {
	some entry in list_of(value_name)
	reported := registers[entry.attestationVariant]
	covers_a_kernel(entry.pcrs)
	every name, expected in entry.pcrs {
		holds(reported, name, expected)
	}
}

# Whether each claim has one of the values in its reference value.
are_all_listed(claims, reference_values) if {
	every claim, name in reference_values {
		claims[claim] in list_of(name)
	}
}

# Nothing but its key tells a real TPM from a program that signs whichever registers it likes.
is_genuine if are_all_listed(input.tpm, {"ak_public": "trusted_aks"})

# On Azure the TPM is software inside the confidential VM, so the launch measurement must be known as well.
is_genuine if are_all_listed(input["az-snp-vtpm"], {
	"measurement": "measurement",
	"reported_tcb_bootloader": "tcb_bootloader",
	"reported_tcb_microcode": "tcb_microcode",
	"reported_tcb_snp": "tcb_snp",
	"reported_tcb_tee": "tcb_tee",
})

is_genuine if {
	tdx := input["az-tdx-vtpm"]

	# The quote is of TDX, and from Intel's quoting enclave.
	tdx.quote.header.tee_type == "81000000"
	tdx.quote.header.vendor_id == "939a7233f79c4ca9940a0db3957f0607"
	tdx.tcb_status == "UpToDate"
	are_all_listed(tdx.quote.body, {"mr_td": "mr_td"})
}

# A plain TPM reports no settings.
has_approved_settings if input.tpm

has_approved_settings if are_all_listed(input["az-snp-vtpm"], {
	"platform_smt_enabled": "smt_enabled",
	"platform_tsme_enabled": "tsme_enabled",
	"policy_abi_major": "abi_major",
	"policy_abi_minor": "abi_minor",
	"policy_single_socket": "single_socket",
	"policy_smt_allowed": "smt_allowed",
})

has_approved_settings if are_all_listed(input["az-tdx-vtpm"].quote.body, {"xfam": "xfam"})

# The numbers are those of AR4SI. From 2 to 31 they affirm, from 32 they warn, and from 96 they speak against a machine.
executables := 3 if {
	is_genuine
	runs_an_allowed_image
} else := 33

hardware := 2 if {
	is_genuine
} else := 97

configuration := 2 if {
	has_approved_settings
} else := 36

trust_claims := {
	"executables": executables,
	"hardware": hardware,
	"configuration": configuration,
}

extensions := []
