// Command readers reads files as strictly as Constellation's CLI does, with the same Go libraries: nothing is
// trimmed, a byte-order mark is an error in JSON, and a signature is over SHA-256 whatever the key. It prints what
// it found as JSON.
//
//	readers config FILE
//	readers reference TABLE CSP VARIANT [REGION]
//	readers measurements FILE KEY VERSION CSP VARIANT
//	readers firmware FOLDER KEY
package main

import (
	"encoding/json"
	"errors"
	"fmt"
	"os"
)

func read(args []string) (any, error) {
	switch {
	case len(args) == 2 && args[0] == "config":
		return readConfig(args[1])
	case len(args) == 4 && args[0] == "reference":
		return readReference(args[1], args[2], args[3], "")
	case len(args) == 5 && args[0] == "reference":
		return readReference(args[1], args[2], args[3], args[4])
	case len(args) == 6 && args[0] == "measurements":
		return readMeasurements(args[1], args[2], args[3], args[4], args[5])
	case len(args) == 3 && args[0] == "firmware":
		return readFirmware(args[1], args[2])
	}
	return nil, errors.New("usage: readers config|reference|measurements|firmware ARGUMENT...")
}

func main() {
	found, err := read(os.Args[1:])
	if err == nil {
		err = json.NewEncoder(os.Stdout).Encode(found)
	}
	if err != nil {
		fmt.Fprintln(os.Stderr, "readers:", err)
		os.Exit(1)
	}
}
