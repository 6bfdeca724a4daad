{{- $forkd := .Values.forkd -}}
apiVersion: apps/v1
kind: DaemonSet
metadata:
  name: mitos-forkd
  namespace: {{ quote .Values.namespace }}
  labels:
    {{- include "mitos.labels" "forkd" | nindent 4 }}
spec:
  selector:
    matchLabels:
      {{- include "mitos.labels" "forkd" | nindent 6 }}
  template:
    metadata:
      labels:
        {{- include "mitos.labels" "forkd" | nindent 8 }}
      {{- if .Values.metrics }}
      annotations: {prometheus.io/scrape: "true", prometheus.io/port: "9090"}
      {{- end }}
    spec:
      {{- include "mitos.pod" (list .Values $forkd) | nindent 6 }}
      {{- with $forkd.priorityClassName }}
      priorityClassName: {{ quote . }}
      {{- end }}
      # forkd never calls the API server, so a compromised node gains no rights there.
      automountServiceAccountToken: false
      # VMs outlive this pod, and the next forkd pod finds them by their process ids.
      hostPID: true
      initContainers:
        # Copies the guest files from the image, so that a new node need not download a kernel.
        # A node keeps the kernel that it already has, since its snapshots were made with that kernel.
        - name: guest
          image: {{ quote $forkd.image }}
          imagePullPolicy: {{ .Values.imagePullPolicy }}
          command: [sh, -c, 'for f in /usr/share/mitos/* /usr/share/mitos/.mitos-home; do [ -e "/state/${f##*/}" ] || cp -a "$f" /state/; done']
          volumeMounts:
            - {name: state, mountPath: /state}
      containers:
        - name: forkd
          image: {{ quote $forkd.image }}
          imagePullPolicy: {{ .Values.imagePullPolicy }}
          command:
            - forkd
            - --cluster-addr=:9443
            - --peer-addr=:9444
            - --peer-tls=/etc/mitos/tls
            - --secret-key-file=/etc/mitos/key/key
            - --spare-vmms=2
            {{- if .Values.metrics }}
            - --metrics-addr=:9090
            {{- end }}
            {{- with .Values.otlpEndpoint }}
            - {{ print "--otlp-endpoint=" . | quote }}
            {{- end }}
            {{- range $forkd.args }}
            - {{ quote . }}
            {{- end }}
          env:
            # This must be the same path as on the node, because forkd asks the kubelet to mount folders under it into husks.
            - {name: MITOS_HOME, value: {{ quote $forkd.stateDir }}}
            {{- with $forkd.env }}
            {{- toYaml . | nindent 12 }}
            {{- end }}
          ports:
            - {name: rpc, containerPort: 9443}
            - {name: peer, containerPort: 9444}
            {{- if .Values.metrics }}
            - {name: metrics, containerPort: 9090}
            {{- end }}
          readinessProbe:
            tcpSocket: {port: rpc}
            periodSeconds: 2
            timeoutSeconds: 2
          resources:
            {{- toYaml $forkd.resources | nindent 12 }}
          securityContext:
            privileged: true
          volumeMounts:
            - {name: state, mountPath: {{ quote $forkd.stateDir }}}
            - {name: device-plugins, mountPath: /var/lib/kubelet/device-plugins}
            - {name: cgroup, mountPath: /sys/fs/cgroup}
            - {name: tls, mountPath: /etc/mitos/tls, readOnly: true}
            - {name: key, mountPath: /etc/mitos/key, readOnly: true}
      volumes:
        - name: state
          hostPath: {path: {{ quote $forkd.stateDir }}, type: DirectoryOrCreate}
        - name: device-plugins
          hostPath: {path: /var/lib/kubelet/device-plugins, type: Directory}
        - name: cgroup
          hostPath: {path: /sys/fs/cgroup, type: Directory}
        # The controller makes these two Secrets, and the pod waits for them.
        - name: tls
          secret: {secretName: mitos-forkd-tls, defaultMode: 256}
        - name: key
          secret: {secretName: mitos-secret-key, defaultMode: 256}
