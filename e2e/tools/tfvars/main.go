// Command tfvars evaluates the image and the attestation of a constellation_cluster resource with HCL, the library
// that Terraform reads its files with, and prints them as JSON. The variables must fit their declared types.
//
//	tfvars MODULE.tf VALUES.tfvars.json
package main

import (
	"errors"
	"fmt"
	"os"

	"github.com/hashicorp/hcl/v2"
	"github.com/hashicorp/hcl/v2/ext/typeexpr"
	"github.com/hashicorp/hcl/v2/hclparse"
	"github.com/hashicorp/hcl/v2/hclsyntax"
	"github.com/zclconf/go-cty/cty"
	"github.com/zclconf/go-cty/cty/convert"
	ctyjson "github.com/zclconf/go-cty/cty/json"
)

// variable gives a declared variable its value, converted to its type.
func variable(declaration *hclsyntax.Block, values hcl.Attributes) (cty.Value, error) {
	constraint, typed := declaration.Body.Attributes["type"]
	given, set := values[declaration.Labels[0]]
	if !typed || !set {
		return cty.NilVal, errors.New("it needs a type and a value")
	}
	wanted, defaults, problems := typeexpr.TypeConstraintWithDefaults(constraint.Expr)
	if problems.HasErrors() {
		return cty.NilVal, problems
	}
	value, problems := given.Expr.Value(nil)
	if problems.HasErrors() {
		return cty.NilVal, problems
	}
	if defaults != nil {
		value = defaults.Apply(value)
	}
	return convert.Convert(value, wanted)
}

func evaluate(modulePath, valuesPath string) ([]byte, error) {
	parser := hclparse.NewParser()
	module, problems := parser.ParseHCLFile(modulePath)
	if problems.HasErrors() {
		return nil, problems
	}
	valuesFile, problems := parser.ParseJSONFile(valuesPath)
	if problems.HasErrors() {
		return nil, problems
	}
	values, problems := valuesFile.Body.JustAttributes()
	if problems.HasErrors() {
		return nil, problems
	}

	variables := map[string]cty.Value{}
	var cluster hclsyntax.Attributes
	for _, block := range module.Body.(*hclsyntax.Body).Blocks {
		switch {
		case block.Type == "variable":
			value, err := variable(block, values)
			if err != nil {
				return nil, fmt.Errorf("the variable %s: %w", block.Labels[0], err)
			}
			variables[block.Labels[0]] = value
		case block.Type == "resource" && block.Labels[0] == "constellation_cluster":
			cluster = block.Body.Attributes
		}
	}

	scope := &hcl.EvalContext{Variables: map[string]cty.Value{"var": cty.ObjectVal(variables)}}
	arguments := map[string]cty.Value{}
	for _, name := range []string{"image", "attestation"} {
		argument, set := cluster[name]
		if !set {
			return nil, fmt.Errorf("no constellation_cluster sets %s", name)
		}
		if arguments[name], problems = argument.Expr.Value(scope); problems.HasErrors() {
			return nil, problems
		}
	}
	return ctyjson.SimpleJSONValue{Value: cty.ObjectVal(arguments)}.MarshalJSON()
}

func main() {
	if len(os.Args) != 3 {
		fmt.Fprintln(os.Stderr, "usage: tfvars MODULE.tf VALUES.tfvars.json")
		os.Exit(2)
	}
	arguments, err := evaluate(os.Args[1], os.Args[2])
	if err != nil {
		fmt.Fprintln(os.Stderr, "tfvars:", err)
		os.Exit(1)
	}
	fmt.Println(string(arguments))
}
