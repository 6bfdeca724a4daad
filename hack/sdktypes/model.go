package main

import (
	"fmt"
	"slices"
	"strconv"
	"strings"

	"go.yaml.in/yaml/v3"
)

// model is what both languages generate: named types, and a route for each operation.
type model struct {
	types  []namedType
	routes []route
}

// namedType is an object with fields, or else an alias of another type.
type namedType struct {
	name, doc string
	fields    []field
	alias     wireType
}

type field struct {
	name, doc string
	required  bool
	wireType  wireType
}

// route is one operation. request and reply name the types of its JSON bodies, and are empty if it has no such body.
type route struct {
	operation, method, path string
	request, reply          string
}

// wireType is a union. Most types have one member.
type wireType []member

// member has exactly one field set.
type member struct {
	// scalar is one of scalars, "null", or "object" for an object with any content.
	scalar string
	// name refers to a namedType.
	name string
	// literals holds the values of an enum, already quoted.
	literals      []string
	listOf, mapOf wireType
}

var scalars = []string{"string", "integer", "number", "boolean"}

// modelReader builds a model. It keeps the first error, so that the recursive methods need not return one.
type modelReader struct {
	model
	schemas map[string]schema
	err     error
}

func readModel(openAPI []byte) (model, error) {
	var doc document
	if err := yaml.Unmarshal(openAPI, &doc); err != nil {
		return model{}, err
	}
	r := modelReader{schemas: map[string]schema{}}
	for _, named := range doc.Components.Schemas {
		r.schemas[named.key] = named.value
	}
	for _, named := range doc.Components.Schemas {
		r.addType(named.key, named.value)
	}
	for _, path := range doc.Paths {
		for _, method := range path.value {
			if method.key == "parameters" {
				continue
			}
			var op operation
			if err := method.value.Decode(&op); err != nil {
				return model{}, err
			}
			next := route{operation: op.ID, method: strings.ToUpper(method.key), path: path.key}
			next.request = op.RequestBody.jsonSchema(doc.Components.RequestBodies)
			for _, response := range op.Responses {
				if name := response.value.jsonSchema(doc.Components.Responses); name != "" && strings.HasPrefix(response.key, "2") {
					next.reply = name
				}
			}
			r.routes = append(r.routes, next)
		}
	}
	return r.model, r.err
}

func (r *modelReader) addType(name string, s schema) {
	named := namedType{name: name, doc: s.Description}
	if s.Properties == nil && s.AllOf == nil {
		named.alias = r.typeOf(name, s)
	} else {
		properties, required := r.flatten(s)
		for _, property := range properties {
			named.fields = append(named.fields, field{
				name: property.key, doc: property.value.Description, required: slices.Contains(required, property.key),
				wireType: r.typeOf(name+"."+property.key, property.value),
			})
		}
	}
	r.types = append(r.types, named)
}

// flatten merges the parts of an allOf. Inheritance could not express a part that requires another part's field.
func (r *modelReader) flatten(s schema) (properties ordered[schema], required []string) {
	if s.Ref != "" {
		s = r.resolve(s)
	}
	for _, part := range s.AllOf {
		partProperties, partRequired := r.flatten(part)
		properties, required = append(properties, partProperties...), append(required, partRequired...)
	}
	return append(properties, s.Properties...), append(required, s.Required...)
}

// typeOf converts the schema of a field or an alias. where names the schema in errors.
func (r *modelReader) typeOf(where string, s schema) (union wireType) {
	switch {
	case s.Ref != "":
		union, s.Nullable = wireType{{name: s.refName()}}, r.resolve(s).Nullable
	case s.OneOf != nil:
		for _, option := range s.OneOf {
			if option.Properties != nil && !strings.Contains(where, ".") {
				// Python has no anonymous object types.
				r.addType(where+"Object", option)
				union = append(union, member{name: where + "Object"})
			} else {
				union = append(union, r.typeOf(where, option)...)
			}
		}
	case s.Type == "string" && s.Enum != nil:
		var literals []string
		for _, value := range s.Enum {
			literals = append(literals, strconv.Quote(value))
		}
		union = wireType{{literals: literals}}
	case slices.Contains(scalars, s.Type):
		union = wireType{{scalar: s.Type}}
	case s.Type == "array" && s.Items != nil:
		union = wireType{{listOf: r.typeOf(where, *s.Items)}}
	case s.Type == "object" && s.Properties == nil && s.Values != nil:
		union = wireType{{mapOf: r.typeOf(where, *s.Values)}}
	case s.Type == "object" && s.Properties == nil:
		union = wireType{{scalar: "object"}}
	default:
		r.fail(fmt.Errorf("cannot generate the type of %s; if it is an object, give it a name under components.schemas", where))
	}
	if s.Nullable {
		return union.orNull()
	}
	return union
}

func (r *modelReader) resolve(reference schema) schema {
	target, found := r.schemas[reference.refName()]
	if !found {
		r.fail(fmt.Errorf("%s is not defined", reference.Ref))
	}
	return target
}

func (r *modelReader) fail(err error) {
	if r.err == nil {
		r.err = err
	}
}

func (t wireType) orNull() wireType {
	if slices.ContainsFunc(t, func(m member) bool { return m.scalar == "null" }) {
		return t
	}
	return append(slices.Clone(t), member{scalar: "null"})
}

// join writes a union. Both languages separate its members with a bar.
func (t wireType) join(write func(member) string) string {
	var members []string
	for _, m := range t {
		members = append(members, write(m))
	}
	return strings.Join(members, " | ")
}

// oneLine joins the lines of a description.
func oneLine(doc string) string { return strings.Join(strings.Fields(doc), " ") }
