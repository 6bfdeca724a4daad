package recipe

import (
	"cmp"
	"path"
	"path/filepath"
	"testing"

	"github.com/stretchr/testify/require"

	"mitos.run/mitos/api"
)

func FuzzDockerfile(f *testing.F) {
	f.Add("ARG A=1\nFROM base:$A AS one\nENV B=${A:-x} C=\"${B//a/b}\"\nWORKDIR ../$B\nCOPY --chmod=644 --chown=a:b *.txt link/ ./\nRUN --network=none <<E\necho\nE\n" +
		"FROM one\nCOPY --from=0 /a /b\nADD dir /c/\nVOLUME /v\nEXPOSE 80/tcp\nUSER a\nLABEL a=b\nSHELL [\"sh\"]\nHEALTHCHECK CMD true\nCMD a\nCOPY <<E /d\ntext\nE\n")
	f.Add("\ufeff# escape=`\r\nFROM base\r\nCOPY ../../loop `\r\n /\r\n")
	f.Add("# check=skip=FromAsCasing;error=false\nFROM triggers as a\nONBUILD COPY --parents --exclude=b* dir/./**/*.txt /p/\nSTOPSIGNAL RTMIN+1\nFROM a\n" +
		"RUN --mount=source=link,target=m --mount=type=cache,target=/c,from=a,uid=1 --mount=type=secret,id=s,env=S --mount=type=ssh --device=d x\n" +
		"ADD --chmod=u+x,go=rX --checksum=ab git@git.test:a.git#main:docs /g\n")
	f.Fuzz(func(t *testing.T, text string) {
		planned, err := New(api.TemplateSpec{Dockerfile: cmp.Or(text, "\n")}, &fakeResolver{})
		if err != nil {
			require.NotEqual(t, api.CodeInternal, api.AsError(err).Code, "%v", err)
			return
		}
		_, err = ContextPatterns(text, "")
		require.NoError(t, err)
		for _, step := range planned.Final().Steps {
			if action, copies := step.Action.(Copy); copies {
				require.True(t, path.IsAbs(action.Path), action.Path)
				for _, source := range action.Sources {
					for _, entry := range source.Files {
						require.True(t, filepath.IsLocal(entry.Path), "%q stays below the destination", entry.Path)
					}
				}
			}
		}
	})
}
