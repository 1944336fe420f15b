# Takes a cluster's image and attestation from the file that this command writes, in place of the provider's
# constellation_image and constellation_attestation data sources, which need the vendor's CDN:
#
#   nodeimage export workers --terraform image.auto.tfvars.json

variable "constellation_image" {
  type = object({
    reference         = string
    short_path        = string
    version           = string
    marketplace_image = optional(bool)
  })
}

variable "constellation_attestation" {
  type = object({
    variant            = string
    measurements       = map(object({ expected = string, warn_only = bool }))
    bootloader_version = number
    tee_version        = number
    snp_version        = number
    microcode_version  = number
    amd_root_key       = string
    azure_firmware_signer_config = object({
      accepted_key_digests = list(string)
      enforcement_policy   = string
      maa_url              = string
    })
    tdx = object({
      qe_svn         = number
      pce_svn        = number
      tee_tcb_svn    = string
      qe_vendor_id   = string
      mr_seam        = string
      xfam           = string
      intel_root_key = string
    })
  })
}

resource "constellation_cluster" "main" {
  image       = var.constellation_image
  attestation = var.constellation_attestation

  # The resource's other arguments stay as you have them.
}
