package main

import (
	"fmt"
	"go/ast"
	"go/parser"
	"go/token"
	"go/types"
	"io/fs"
	"path"
	"strconv"
	"strings"
)

// typeName is a named type: its package's import path, and its name there.
type typeName struct{ pkg, name string }

// method is one method of an interface. Its types are spelled as the generated file must spell them.
type method struct {
	name       string
	parameters []parameter
	results    []string
}

type parameter struct{ name, typ string }

// reader finds interfaces in the module's source files.
type reader struct {
	root fs.FS
	// target is the import path of the package that the stubs go into.
	target string
	// imports collects the packages that the methods' types need, by their import paths.
	imports map[string]bool
}

// declaration is an interface, with the package and the file that give meaning to the names in it.
type declaration struct {
	*ast.InterfaceType
	pkg  string
	file *ast.File
}

// methods returns an interface's methods in source order, with the methods of the interfaces that it embeds.
func (r *reader) methods(name typeName) ([]method, error) {
	declared, err := r.find(name)
	if err != nil {
		return nil, err
	}
	var all []method
	for _, field := range declared.Methods.List {
		if signature, isMethod := field.Type.(*ast.FuncType); isMethod {
			all = append(all, r.method(declared, field.Names[0].Name, signature))
			continue
		}
		embedded, err := r.methods(declared.resolve(field.Type))
		if err != nil {
			return nil, err
		}
		all = append(all, embedded...)
	}
	return all, nil
}

func (r *reader) find(name typeName) (declaration, error) {
	paths, err := fs.Glob(r.root, strings.TrimPrefix(name.pkg, module+"/")+"/*.go")
	if err != nil {
		return declaration{}, err
	}
	for _, filePath := range paths {
		if strings.HasSuffix(filePath, "_test.go") || strings.HasPrefix(path.Base(filePath), "zz_generated") {
			continue
		}
		source, err := fs.ReadFile(r.root, filePath)
		if err != nil {
			return declaration{}, err
		}
		file, err := parser.ParseFile(token.NewFileSet(), filePath, source, parser.SkipObjectResolution)
		if err != nil {
			return declaration{}, err
		}
		for node := range ast.Preorder(file) {
			if spec, isType := node.(*ast.TypeSpec); isType && spec.Name.Name == name.name {
				if found, isInterface := spec.Type.(*ast.InterfaceType); isInterface {
					return declaration{found, name.pkg, file}, nil
				}
			}
		}
	}
	return declaration{}, fmt.Errorf("found no interface %s in %s, below the current folder", name.name, name.pkg)
}

// resolve returns the named type that an expression such as Guest or api.Sandbox stands for.
func (d declaration) resolve(expression ast.Expr) typeName {
	qualifier, name, qualified := strings.Cut(types.ExprString(expression), ".")
	if !qualified {
		return typeName{d.pkg, qualifier}
	}
	for _, spec := range d.file.Imports {
		importPath, _ := strconv.Unquote(spec.Path.Value)
		if spec.Name == nil && path.Base(importPath) == qualifier || spec.Name != nil && spec.Name.Name == qualifier {
			return typeName{importPath, name}
		}
	}
	return typeName{qualifier, name}
}

func (r *reader) method(in declaration, name string, signature *ast.FuncType) method {
	m := method{name: name, parameters: r.fields(in, signature.Params)}
	for _, result := range r.fields(in, signature.Results) {
		m.results = append(m.results, result.typ)
	}
	return m
}

// fields returns one entry for each parameter or result, so `from, to string` gives two.
func (r *reader) fields(in declaration, list *ast.FieldList) (fields []parameter) {
	if list == nil {
		return nil
	}
	for _, field := range list.List {
		typ := r.spell(in, field.Type)
		if len(field.Names) == 0 {
			fields = append(fields, parameter{typ: typ})
		}
		for _, name := range field.Names {
			fields = append(fields, parameter{name.Name, typ})
		}
	}
	return fields
}

// spell writes a type as the target package must write it, and notes the imports that it needs. It rewrites the expression in place.
func (r *reader) spell(in declaration, typ ast.Expr) string {
	ast.Inspect(typ, func(node ast.Node) bool {
		switch node := node.(type) {
		case *ast.SelectorExpr:
			named := in.resolve(node)
			r.imports[named.pkg] = true
			node.X = ast.NewIdent(path.Base(named.pkg))
			return false
		case *ast.Ident:
			if node.IsExported() && in.pkg != r.target {
				r.imports[in.pkg] = true
				node.Name = path.Base(in.pkg) + "." + node.Name
			}
		}
		return true
	})
	return types.ExprString(typ)
}
