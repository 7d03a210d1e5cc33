# Each host has one secret id. Its metadata in Vault names the host, which is how revoke.sh finds it.

- name: Look for the host's secret id
  ansible.builtin.stat: { path: "{{ auth.host.key }}", get_checksum: false }
  register: held

- name: Give the host a new secret id
  when: not held.stat.exists or reissue | default(false) | bool
  block:
    - name: Have Vault destroy its earlier ones and make one, with the VAULT_ADDR and VAULT_TOKEN of this machine
      ansible.builtin.shell: |
        set -e
        mount={{ auth.host.mount | quote }}
        bash revoke.sh "$mount" {{ inventory_hostname | quote }} --if-any >&2
        vault write -format=json "auth/$mount/role/host/secret-id" metadata={{ {"host": inventory_hostname} | to_json | quote }}
      args: { chdir: "{{ playbook_dir }}" }
      delegate_to: localhost
      become: false
      # revoke.sh fails if an id goes while it reads the list.
      throttle: 1
      register: made
      no_log: true
      failed_when: false

    - name: Say why Vault made none
      ansible.builtin.fail: { msg: "{{ made.stderr }}" }
      when: made.rc | default(0) != 0

    - name: Store it on the host
      ansible.builtin.copy:
        content: "{{ 'new' if ansible_check_mode else (made.stdout | from_json).data.secret_id }}"
        dest: "{{ auth.host.key }}"
        owner: "{{ credential_owner }}"
        mode: "600"
      no_log: true
      diff: false

- name: Give the secret id the owner that install_flags calls for
  ansible.builtin.file: { path: "{{ auth.host.key }}", owner: "{{ credential_owner }}", mode: "600" }
  when: held.stat.exists
