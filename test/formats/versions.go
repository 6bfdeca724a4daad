package formats

import (
	"errors"
	"fmt"
	"go/ast"
	"go/parser"
	"go/token"
	"go/types"
	"io/fs"
	"os"
	"path"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
)

// A format's version is a constant: a number whose name ends in "version", or a string such as "mitos-key-v1".
var (
	versionName   = regexp.MustCompile(`[vV]ersion$`)
	versionNumber = regexp.MustCompile(`^"?\d+"?$`)
	versionedText = regexp.MustCompile(`^"\S*mitos\S*[.-]v\d+(\+\w+)?"$`)
)

// Versions lists the constants that give a format's version in the module at root. Each is listed as "PACKAGE.NAME = VALUE".
func Versions(root string) (found []string, err error) {
	for _, top := range []string{"internal", "client"} {
		err = errors.Join(err, fs.WalkDir(os.DirFS(root), top, func(name string, _ fs.DirEntry, err error) error {
			if err != nil || path.Ext(name) != ".go" || strings.HasSuffix(name, "_test.go") {
				return err
			}
			file, err := parser.ParseFile(token.NewFileSet(), filepath.Join(root, name), nil, parser.SkipObjectResolution)
			if err != nil {
				return err
			}
			for node := range ast.Preorder(file) {
				if version := versionIn(node); version != "" {
					found = append(found, path.Dir(name)+"."+version)
				} else if readsUnnamedVersion(node) {
					return fmt.Errorf("%s reads a format whose version is not a constant with a name that ends in Version", name)
				}
			}
			return nil
		}))
	}
	return found, err
}

func versionIn(node ast.Node) string {
	spec, declares := node.(*ast.ValueSpec)
	if !declares || len(spec.Values) != 1 {
		return ""
	}
	value, plain := spec.Values[0].(*ast.BasicLit)
	if name := spec.Names[0].Name; plain && (versionName.MatchString(name) && versionNumber.MatchString(value.Value) || versionedText.MatchString(value.Value)) {
		return name + " = " + value.Value
	}
	return ""
}

func readsUnnamedVersion(node ast.Node) bool {
	call, calls := node.(*ast.CallExpr)
	return calls && slices.Contains([]string{"jsonfile.Read", "jsonfile.Decode", "readRecord"}, types.ExprString(call.Fun)) && !versionName.MatchString(types.ExprString(call.Args[1]))
}
