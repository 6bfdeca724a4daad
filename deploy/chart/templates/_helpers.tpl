{{/* The labels of a component. The argument is the component's name. */}}
{{- define "mitos.labels" -}}
app.kubernetes.io/name: mitos
app.kubernetes.io/component: {{ . }}
{{- end }}

{{/* The fields that the controller's and forkd's pod specs share. The argument is a list: .Values, then the component's values. */}}
{{- define "mitos.pod" -}}
# A Service's environment variables, such as MITOS_GATEWAY_PORT, could be mistaken for the variables that set flags.
enableServiceLinks: false
{{- with (first .).imagePullSecrets }}
imagePullSecrets:
  {{- range . }}
  - name: {{ quote . }}
  {{- end }}
{{- end }}
{{- with (last .).nodeSelector }}
nodeSelector:
  {{- range $label, $value := . }}
  {{ $label }}: {{ quote $value }}
  {{- end }}
{{- end }}
{{- with (last .).tolerations }}
tolerations:
  {{- toYaml . | nindent 2 }}
{{- end }}
{{- end }}

{{- define "mitos.subjects" -}}
subjects:
  - {kind: ServiceAccount, name: mitos-controller, namespace: {{ quote .Values.namespace }}}
{{- end }}
