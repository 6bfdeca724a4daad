package main

import (
	"path"

	"go.yaml.in/yaml/v3"
)

// document is the part of an OpenAPI document that the generator reads.
type document struct {
	// Paths maps a path to its methods. A path's "parameters" key is not a method, so the values are decoded later.
	Paths      ordered[ordered[yaml.Node]]
	Components struct {
		Schemas       ordered[schema]
		Responses     map[string]body
		RequestBodies map[string]body `yaml:"requestBodies"`
	}
}

type operation struct {
	ID          string `yaml:"operationId"`
	RequestBody body   `yaml:"requestBody"`
	Responses   ordered[body]
}

// body is a request body or a response.
type body struct {
	Ref     string `yaml:"$ref"`
	Content map[string]struct{ Schema schema }
}

// jsonSchema returns the name of the body's JSON schema, or "" if there is none. The body may refer to a shared body.
func (b body) jsonSchema(shared map[string]body) string {
	if b.Ref != "" {
		b = shared[path.Base(b.Ref)]
	}
	return b.Content["application/json"].Schema.refName()
}

type schema struct {
	Ref         string `yaml:"$ref"`
	Type        string
	Description string
	Nullable    bool
	Enum        []string
	Required    []string
	Properties  ordered[schema]
	Items       *schema
	Values      *schema  `yaml:"additionalProperties"`
	AllOf       []schema `yaml:"allOf"`
	OneOf       []schema `yaml:"oneOf"`
}

// refName returns the name of the schema that s refers to, or "" if s is not a reference.
func (s schema) refName() string {
	if s.Ref == "" {
		return ""
	}
	return path.Base(s.Ref)
}

// ordered is a YAML mapping that keeps the document's order, so that the generated files follow that order too.
type ordered[T any] []entry[T]

type entry[T any] struct {
	key   string
	value T
}

func (o *ordered[T]) UnmarshalYAML(mapping *yaml.Node) error {
	for i := 0; i+1 < len(mapping.Content); i += 2 {
		next := entry[T]{key: mapping.Content[i].Value}
		if err := mapping.Content[i+1].Decode(&next.value); err != nil {
			return err
		}
		*o = append(*o, next)
	}
	return nil
}
