package main

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

const sample = `
paths:
  /v1/pets/{id}:
    parameters: [{name: id, in: path}]
    put:
      operationId: putPet
      requestBody: {content: {application/json: {schema: {$ref: "#/components/schemas/PetRequest"}}}}
      responses:
        "200": {$ref: "#/components/responses/Pet"}
        default: {content: {application/json: {schema: {$ref: "#/components/schemas/Owner"}}}}
components:
  responses:
    Pet: {content: {application/json: {schema: {$ref: "#/components/schemas/Pet"}}}}
  schemas:
    Owner: {type: object, nullable: true, required: [from], properties: {from: {type: string}}}
    PetRequest:
      type: object
      properties:
        name: {type: string}
        tags: {type: array, items: {type: string, enum: [old, shy]}}
    Pet:
      allOf:
        - {$ref: "#/components/schemas/PetRequest"}
        - {type: object, required: [name, owner], properties: {owner: {$ref: "#/components/schemas/Owner"}}}
`

func TestGeneratedTypes(t *testing.T) {
	m, err := readModel([]byte(sample))
	require.NoError(t, err)

	python := renderPython(m)
	assert.Contains(t, python, "Owner = TypedDict(\"Owner\", {\n    \"from\": 'str',\n})")
	assert.Contains(t, python, "class PetRequest(TypedDict):\n    name: NotRequired[str | None]\n")
	assert.Contains(t, python, `class Pet(TypedDict):
    name: str
    tags: NotRequired[list[Literal["old", "shy"]]]
    owner: Owner | None
`)
	assert.Contains(t, python, `"putPet": ("PUT", "/v1/pets/{id}"),`)

	typeScript := renderTypeScript(m)
	assert.Contains(t, typeScript, `export interface Pet {
  name: string;
  tags?: ("old" | "shy")[];
  owner: Owner | null;
}`)
	assert.Contains(t, typeScript, "putPet: { request: PetRequest; reply: Pet };")
	assert.Contains(t, typeScript, `putPet: ["PUT", "/v1/pets/{id}"],`)
}

func TestUnsupportedSchemaIsAnError(t *testing.T) {
	for replacement, want := range map[string]string{
		"name: {type: object, properties: {first: {type: string}}}": "PetRequest.name",
		`name: {$ref: "#/components/schemas/Missing"}`:              "Missing is not defined",
	} {
		_, err := readModel([]byte(strings.Replace(sample, "name: {type: string}", replacement, 1)))
		assert.ErrorContains(t, err, want)
	}
}

func TestCheckFindsStaleFiles(t *testing.T) {
	root := t.TempDir()
	for _, output := range outputs {
		require.NoError(t, os.MkdirAll(filepath.Dir(filepath.Join(root, output.path)), 0o700))
	}
	require.Error(t, run([]byte(sample), root, true), "the files are missing")
	require.NoError(t, run([]byte(sample), root, false))
	require.Error(t, run([]byte(strings.Replace(sample, "tags", "labels", 1)), root, true), "the document has changed")
	require.NoError(t, run([]byte(sample), root, true), "a check writes nothing")

	for _, output := range outputs {
		require.NoError(t, os.WriteFile(filepath.Join(root, output.path), []byte("edited"), 0o600))
		require.ErrorContains(t, run([]byte(sample), root, true), output.path)
		require.NoError(t, run([]byte(sample), root, false))
	}
}
