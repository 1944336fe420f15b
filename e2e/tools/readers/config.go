package main

import (
	"errors"
	"fmt"
	"os"
	"strings"

	"gopkg.in/yaml.v3"
)

// config is the part of constellation-conf.yaml that decides an upgrade.
type config struct {
	Image       string `json:"image"`
	Region      string `json:"region"`
	Marketplace bool   `json:"marketplace"`
	// Microservices is the version of the services that an apply installs.
	Microservices string `json:"microserviceVersion"`
	// Attestation is what becomes the attestationConfig of join-config.
	Attestation map[string]any `json:"attestation"`
}

func readConfig(path string) (config, error) {
	text, err := os.ReadFile(path)
	if err != nil {
		return config{}, err
	}
	var file struct {
		Image         string
		Microservices string `yaml:"microserviceVersion"`
		Provider      map[string]struct {
			Region      string
			Marketplace bool `yaml:"useMarketplaceImage"`
		}
		Attestation map[string]map[string]yaml.Node
	}
	if err := yaml.Unmarshal(text, &file); err != nil {
		return config{}, err
	}
	if len(file.Provider) != 1 || len(file.Attestation) != 1 {
		return config{}, errors.New("there must be one provider and one attestation block")
	}

	found := config{Image: file.Image, Microservices: file.Microservices, Attestation: map[string]any{}}
	for _, provider := range file.Provider {
		found.Region = provider.Region
		found.Marketplace = provider.Marketplace
	}
	for _, block := range file.Attestation {
		for key, node := range block {
			if found.Attestation[key], err = attestationValue(key, node); err != nil {
				return config{}, fmt.Errorf("%s: %w", key, err)
			}
		}
	}
	return found, nil
}

func attestationValue(key string, node yaml.Node) (any, error) {
	if strings.EqualFold(node.Value, "latest") {
		return "latest", nil
	}
	switch key {
	case "measurements":
		if err := checkRegisterKeys(node); err != nil {
			return nil, err
		}
		all, err := decode[registers](node)
		if err != nil {
			return nil, err
		}
		return all, all.check()
	case "bootloaderVersion", "teeVersion", "snpVersion", "microcodeVersion":
		return decode[uint8](node)
	case "qeSVN", "pceSVN":
		return decode[uint16](node)
	case "teeTCBSVN", "qeVendorID", "xfam", "mrSeam":
		return decode[string](node)
	case "amdRootKey", "amdSigningKey", "intelRootKey", "firmwareSignerConfig":
		return decode[any](node)
	}
	return nil, errors.New("there is no such key")
}

// checkRegisterKeys refuses unknown keys, as the CLI does throughout its config.
func checkRegisterKeys(node yaml.Node) error {
	all, err := decode[map[uint32]map[string]any](node)
	for index, fields := range all {
		for key := range fields {
			if key != "expected" && key != "warnOnly" {
				return fmt.Errorf("register %d has the unknown key %s", index, key)
			}
		}
	}
	return err
}

func decode[T any](node yaml.Node) (T, error) {
	var value T
	err := node.Decode(&value)
	return value, err
}
