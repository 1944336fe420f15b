package main

import (
	"encoding/hex"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
)

type register struct {
	Expected string `json:"expected" yaml:"expected"`
	WarnOnly bool   `json:"warnOnly" yaml:"warnOnly"`
}

type registers map[uint32]register

// check demands hex values that all have 32 bytes or all have 48.
func (all registers) check() error {
	lengths := map[int]bool{}
	for index, one := range all {
		value, err := hex.DecodeString(one.Expected)
		if err != nil || (len(value) != 32 && len(value) != 48) {
			return fmt.Errorf("register %d is not 32 or 48 bytes of hex", index)
		}
		lengths[len(value)] = true
	}
	if len(lengths) > 1 {
		return errors.New("the registers differ in length")
	}
	return nil
}

// document is a lookup table or a measurements file, which share their outline.
type document[Entry any] struct {
	Ref     string
	Stream  string
	Version string
	List    []Entry
}

// readJSON decodes a file, and also returns its bytes.
func readJSON[T any](path string) (T, []byte, error) {
	var value T
	text, err := os.ReadFile(path)
	if err != nil {
		return value, nil, err
	}
	if err := json.Unmarshal(text, &value); err != nil {
		return value, nil, fmt.Errorf("%s: %w", filepath.Base(path), err)
	}
	return value, text, nil
}

func readReference(path, csp, variant, region string) (string, error) {
	type entry struct{ CSP, AttestationVariant, Reference, Region string }
	table, _, err := readJSON[document[entry]](path)
	if err != nil {
		return "", err
	}
	if table.Ref == "" || table.Stream == "" || !strings.HasPrefix(table.Version, "v") {
		return "", errors.New("the table names no image")
	}
	for _, one := range table.List {
		inRegion := csp != "aws" || one.Region == region
		if strings.EqualFold(one.CSP, csp) && one.AttestationVariant == variant && inRegion {
			return one.Reference, nil
		}
	}
	return "", errors.New("the table has no such entry")
}

func readMeasurements(path, key, version, csp, variant string) (registers, error) {
	type entry struct {
		CSP, AttestationVariant string
		Measurements            registers
	}
	file, text, err := readJSON[document[entry]](path)
	if err != nil {
		return nil, err
	}
	signature, err := os.ReadFile(path + ".sig")
	if err != nil {
		return nil, err
	}
	if err := verify(text, signature, key); err != nil {
		return nil, err
	}
	if file.Ref != "-" || file.Stream != "stable" || file.Version != version {
		return nil, errors.New("the measurements are of another image")
	}
	for _, one := range file.List {
		if err := one.Measurements.check(); err != nil {
			return nil, err
		}
	}
	for _, one := range file.List {
		if strings.EqualFold(one.CSP, csp) && one.AttestationVariant == variant {
			return one.Measurements, nil
		}
	}
	return nil, errors.New("the measurements have no such entry")
}

// readFirmware returns the first entry of the list in a variant's folder.
func readFirmware(folder, key string) (map[string]any, error) {
	names, err := readWithEnvelope[[]string](filepath.Join(folder, "list"), key)
	if err != nil {
		return nil, err
	}
	if len(names) == 0 {
		return nil, errors.New("the list is empty")
	}
	return readWithEnvelope[map[string]any](filepath.Join(folder, names[0]), key)
}

// readWithEnvelope reads a document whose signature file is JSON.
func readWithEnvelope[T any](path, key string) (T, error) {
	value, text, err := readJSON[T](path)
	if err != nil {
		return value, err
	}
	envelope, _, err := readJSON[struct{ Signature []byte }](path + ".sig")
	if err != nil {
		return value, err
	}
	return value, verify(text, envelope.Signature, key)
}
