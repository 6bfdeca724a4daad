{{- $controller := .Values.controller -}}
apiVersion: apps/v1
kind: Deployment
metadata:
  name: mitos-controller
  namespace: {{ quote .Values.namespace }}
  labels:
    {{- include "mitos.labels" "controller" | nindent 4 }}
spec:
  replicas: {{ $controller.replicas }}
  selector:
    matchLabels:
      {{- include "mitos.labels" "controller" | nindent 6 }}
  template:
    metadata:
      labels:
        {{- include "mitos.labels" "controller" | nindent 8 }}
      {{- if .Values.metrics }}
      annotations: {prometheus.io/scrape: "true", prometheus.io/port: "9090"}
      {{- end }}
    spec:
      {{- include "mitos.pod" (list .Values $controller) | nindent 6 }}
      serviceAccountName: mitos-controller
      securityContext:
        runAsNonRoot: true
        runAsUser: 65532
        runAsGroup: 65532
        seccompProfile: {type: RuntimeDefault}
      topologySpreadConstraints:
        - topologyKey: kubernetes.io/hostname
          maxSkew: 1
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels:
              {{- include "mitos.labels" "controller" | nindent 14 }}
      containers:
        - name: controller
          image: {{ quote $controller.image }}
          imagePullPolicy: {{ .Values.imagePullPolicy }}
          command:
            - mitos-controller
            {{- with $controller.previewURL }}
            - --preview-addr=:8082
            - {{ print "--preview-url=" . | quote }}
            {{- end }}
            {{- if .Values.agentSandbox.enabled }}
            - --agent-sandbox
            {{- end }}
            {{- with .Values.agentSandbox.openRouterHost }}
            - {{ printf "--open-router-addr=%s:8083" . | quote }}
            {{- end }}
            {{- if .Values.metrics }}
            - --metrics-addr=:9090
            {{- end }}
            {{- with .Values.otlpEndpoint }}
            - {{ print "--otlp-endpoint=" . | quote }}
            {{- end }}
            {{- range $controller.args }}
            - {{ quote . }}
            {{- end }}
          env:
            - name: POD_NAME
              valueFrom: {fieldRef: {fieldPath: metadata.name}}
            - name: POD_NAMESPACE
              valueFrom: {fieldRef: {fieldPath: metadata.namespace}}
            {{- with $controller.env }}
            {{- toYaml . | nindent 12 }}
            {{- end }}
          ports:
            - {name: https, containerPort: 8443}
            - {name: http, containerPort: 8080}
            - {name: health, containerPort: 8081}
            {{- if $controller.previewURL }}
            - {name: preview, containerPort: 8082}
            {{- end }}
            {{- if .Values.metrics }}
            - {name: metrics, containerPort: 9090}
            {{- end }}
          readinessProbe:
            httpGet: {path: /readyz, port: health}
            periodSeconds: 2
            timeoutSeconds: 5
          # This probe is lenient, since a restart cuts every stream that passes through the gateway.
          livenessProbe:
            httpGet: {path: /healthz, port: health}
            periodSeconds: 5
            timeoutSeconds: 5
            failureThreshold: 12
          resources:
            {{- toYaml $controller.resources | nindent 12 }}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: tmp, mountPath: /tmp}
      volumes:
        - name: tmp
          emptyDir: {}
